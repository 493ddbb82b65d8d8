"""Pipelines on files, with no broker: replaying, fitting and drawing."""
