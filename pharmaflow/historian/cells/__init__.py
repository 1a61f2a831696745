"""What the text of one cell says: a heading, a number, a time stamp or a failed reading."""
