"""Measurements of the Kalman filter, its smoother and the systolic arrays."""
