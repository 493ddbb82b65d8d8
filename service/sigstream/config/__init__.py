"""The config: its keys, its file and the broker's credentials."""
