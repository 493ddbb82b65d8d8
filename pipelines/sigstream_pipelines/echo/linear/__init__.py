"""What the canceller puts around the least-squares filter. Each part works a block at a time."""
