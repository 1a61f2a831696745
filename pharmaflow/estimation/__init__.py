"""Fits to tracer tests and to plant data."""
