"""From a stream's messages to its readings: each once, in order, and joined across topics."""
