"""The `pharmaflow rtd` commands."""
