"""The report of `pharmaflow study`."""
