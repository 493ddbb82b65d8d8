"""One stream's samples, gathered into windows and smoothed.

    … | overlap | window | overlap | …

A window is solved together with `overlap` samples on each side, and only its own rows go out, so
each sample goes out once. A method that can sum up the past needs no samples on the left.
"""

from copy import deepcopy
from typing import Any

import numpy as np

from sigstream_pipelines.block import Block, Floats
from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.meter import Metric
from sigstream_pipelines.smoothing.methods import Method
from sigstream_pipelines.smoothing.result import Smoothed
from sigstream_pipelines.stage import Context, Event, Output, Stage, State

WINDOWS = Metric("smooth_windows", "Windows smoothed")
FALLBACKS = Metric("smooth_fallbacks", "Windows that the configured method could not smooth")


class Smooth(Stage):
    def __init__(
        self, method: Method, window: int, overlap: int, width: int, context: Context
    ) -> None:
        self._method, self._context = method, context
        self._window, self._overlap, self._width = window, overlap, width
        # Joined only when needed: a long window may come a sample at a time.
        self._pieces = [Block(np.empty((0, width)), np.empty(0))]
        self._published = 0  # Of the samples held. They stay as the next window's left overlap.
        self._waiting = 0
        self._past: State | None = None

    def process(self, block: Block) -> Output:
        piece = Block.of(block.values, block.t, block.rate)
        if piece.values.shape[1] != self._width:
            raise BadInput(f"the model reads {self._width} fields, not {piece.values.shape[1]}")
        self._method.check(piece)
        self._pieces.append(piece)
        self._waiting += len(piece)
        return self._publish(while_waiting=self._window + self._overlap)

    def flush(self) -> Output:
        return self._publish(while_waiting=1)

    def _publish(self, while_waiting: int) -> Output:
        if self._waiting < while_waiting:
            return Output()
        held, events = self._held(), []
        while self._waiting >= while_waiting:
            start, stop = self._published, self._published + min(self._window, self._waiting)
            found = self._method.smooth(held[: stop + self._overlap], self._past, self._context)
            events.append(self._event(found, held.t, slice(start, stop)))
            self._waiting -= stop - start
            self._published = 0 if self._method.sums_up_past else min(self._overlap, stop)
            self._past = self._method.sum_up(held[: stop - self._published], self._past)
            held = held[stop - self._published :]
        self._pieces = [Block.of(held.values, held.t, held.rate)]
        x, t = (np.concatenate([event.fields[key] for event in events]) for key in "xt")
        return Output({"smooth": Block(x, t, held.rate)}, events)

    def _event(self, found: Smoothed, t: Floats, rows: slice) -> Event:
        meter = self._context.meter
        meter.record(WINDOWS)
        if found.fallback:
            meter.record(FALLBACKS)
            meter.warn(f"a window fell back to the method {found.method!r}: {found.fallback}")
        x = np.where(np.isfinite(found.x[rows]), found.x[rows], np.nan)
        std = np.full(x.shape, np.nan) if found.std is None else found.std[rows]
        fields: dict[str, Any] = {"t": t[rows], "names": self._method.names, "x": x, "std": std}
        fields |= {"method": found.method, "fallback": found.fallback}
        if self._method.gates:
            fields["gated"] = (
                [False] * len(x) if found.gated is None else found.gated[rows].tolist()
            )
        if found.late is not None and found.late[rows].any():
            fields["late"] = found.late[rows].tolist()
        return Event("smoothed", fields)

    def _held(self) -> Block:
        if len(self._pieces) > 1:
            values = np.concatenate([piece.values for piece in self._pieces])
            t = np.concatenate([piece.t for piece in self._pieces])
            self._pieces = [Block(values, t, self._pieces[-1].rate)]
        return self._pieces[0]

    def save(self) -> State:
        held = self._held()
        samples = {"values": held.values.copy(), "t": held.t.copy(), "rate": held.rate}
        return {**samples, "published": self._published, "past": deepcopy(self._past)}

    def restore(self, state: State) -> None:
        try:
            held = Block.of(state["values"], state["t"], state["rate"])
            published, past = state["published"], state["past"]
        except (KeyError, TypeError, ValueError) as error:
            raise BadInput(
                f"the saved state doesn't fit: it is no smoother's ({error!r})"
            ) from None
        if held.values.shape[1] != self._width:
            raise BadInput(f"the saved state doesn't fit: it isn't of {self._width} fields")
        if published not in range(min(len(held), self._overlap) + 1):
            raise BadInput("the saved state doesn't fit: it is of another overlap")
        self._method.check_past(past)
        self._pieces, self._published, self._past = [held], published, past
        self._waiting = len(held) - published

    def glance(self) -> dict[str, float]:
        return {"waiting": self._waiting}
