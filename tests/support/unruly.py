"""A stage that keeps a running total, and misbehaves on certain values."""

import os
import signal
import time
from pathlib import Path

from sigstream_pipelines import BadInput, Event, Output, Stage, StageConfig

RAISE, DIE, REFUSE, WAIT, UNSENDABLE, UNSAVABLE = -1, -2, -3, -4, -5, -6


class UnrulyConfig(StageConfig):
    gate: str = ""  # The value WAIT blocks the stage until this file exists.
    quick: bool = False
    relearns: bool = False

    @property
    def learns(self):
        return self.relearns

    @property
    def light(self):
        return self.quick

    def signals(self, context):
        return {"unruly": context.names}

    def create(self, context):
        return Unruly(self.gate)


class Unruly(Stage):
    def __init__(self, gate):
        self.gate, self.total, self.extra = gate, 0.0, None

    def process(self, block):
        value = block.values[0, 0]
        if value == REFUSE:
            raise BadInput("that value is refused")
        self.total += float(block.values.sum())
        if value == RAISE:
            raise ZeroDivisionError("halfway through")
        if value == DIE:
            os.kill(os.getpid(), signal.SIGKILL)
        while value == WAIT and not Path(self.gate).exists():
            Path(f"{self.gate}.reached").touch()
            time.sleep(0.01)
        if value == UNSAVABLE:
            self.extra = object()
        fields = {"total": object() if value == UNSENDABLE else self.total, "value": value}
        return Output({"unruly": block}, [Event("total", fields)])

    def relearn(self):
        self.total = 0.0

    def save(self):
        return {"total": self.total, "extra": self.extra}

    def restore(self, state):
        self.total = state["total"]
