"""The `collocate` route: the whole run discretised by collocation, and solved at once."""
