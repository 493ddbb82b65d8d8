"""Pictures of what a pipeline published."""
