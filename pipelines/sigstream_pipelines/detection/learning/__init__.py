"""The detectors that learn from the stream itself: `anomaly` and `baseline`."""
