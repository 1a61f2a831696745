"""From named columns and their times to one series for each tag."""
