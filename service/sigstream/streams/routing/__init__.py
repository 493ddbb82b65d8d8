"""What a route works out: its streams' names and shares, and its own fingerprint."""
