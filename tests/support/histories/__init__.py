"""Seeded histories of delivery's state machine, with a simulated broker, disk and clock."""

from support.histories.history import History

__all__ = ["History"]
