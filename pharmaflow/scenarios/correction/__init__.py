"""Corrects a prediction from measurements, by an extended Kalman filter on the model's own Jacobian."""
