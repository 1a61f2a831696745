"""From time columns to one clock."""
