"""The `integrate` route: the model's differential equations, solved from event to event."""
