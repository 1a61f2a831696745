"""Design questions that a line's residence time distribution answers."""
