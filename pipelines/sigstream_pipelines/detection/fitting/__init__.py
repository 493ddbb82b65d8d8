"""Detectors learnt from recordings."""
