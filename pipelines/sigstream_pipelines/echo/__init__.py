"""Acoustic echo cancellation on an exact least-squares core."""
