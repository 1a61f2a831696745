"""The report of `pharmaflow estimate`."""
