"""Which samples can be trusted."""
