"""Detectors learnt from a recording of each condition."""
