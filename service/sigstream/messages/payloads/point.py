"""Named measurements of one instant, as SenML, line protocol and Sparkplug B give them."""

from typing import Any


class Point(dict[str, Any]):
    """`time` is in seconds since 1970. If there is none, it is `offset` after the arrival."""

    __slots__ = ("offset", "time", "units")

    def __init__(self, time: float | None = None, offset: float = 0.0) -> None:
        self.time = time
        self.offset = offset
        self.units: dict[str, str] = {}
