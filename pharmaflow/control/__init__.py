"""One file for each control law, and the tuning rules."""
