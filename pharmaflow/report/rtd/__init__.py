"""The reports of the `pharmaflow rtd` commands."""
