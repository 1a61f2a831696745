"""The tables of a case that belong to one verb. Each module has `read(table, case)`, named after its table."""
