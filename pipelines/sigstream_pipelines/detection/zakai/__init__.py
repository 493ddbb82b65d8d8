"""The Zakai filter: a hypothesis's density on a grid, and the likelihood of its samples."""
