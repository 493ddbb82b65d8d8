"""A simulated intercom, and the real speech that it plays."""
