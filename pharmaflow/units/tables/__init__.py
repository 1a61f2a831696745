"""Nested tables of parameters that several kinds of equipment take."""
