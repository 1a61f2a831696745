"""The report of `pharmaflow optimise`."""
