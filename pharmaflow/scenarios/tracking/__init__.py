"""Passive tracers, followed through a solved plant."""
