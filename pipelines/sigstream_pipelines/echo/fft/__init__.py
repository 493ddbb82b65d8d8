"""The canceller's FFTs, which transform many short signals at once."""
