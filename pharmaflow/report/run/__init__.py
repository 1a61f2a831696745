"""The report of `pharmaflow run`."""
