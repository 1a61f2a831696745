"""Fits of a case's parameters to plant data."""
