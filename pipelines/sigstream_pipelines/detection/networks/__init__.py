"""Neural detectors, which turn a window of samples into a log-likelihood ratio."""
