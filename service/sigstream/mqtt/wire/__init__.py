"""One connection to a broker: its bytes, its packets and its rules."""
