"""Fits of residence time laws to tracer tests at many operating conditions."""
