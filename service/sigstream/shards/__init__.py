"""Replicas that share the streams: who owns which, and how they move when N changes."""
