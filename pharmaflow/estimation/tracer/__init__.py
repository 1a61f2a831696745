"""Fits of residence time distributions to tracer tests."""
