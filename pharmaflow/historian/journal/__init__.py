"""Reads the journal that `pharmaflow live` writes: `records` checks its hash chain, and `replay` makes tags of it."""
