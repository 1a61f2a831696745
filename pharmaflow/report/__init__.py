"""Documents: the files, tables, figures and HTML that a result is saved as."""
