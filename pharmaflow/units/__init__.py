"""One file for each kind of equipment."""
