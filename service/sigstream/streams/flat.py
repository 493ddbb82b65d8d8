"""`shape = "flat"`: one message a sample, with a key for each state."""

from typing import Any

import numpy as np

from sigstream_pipelines import ConfigError, Event, Pipeline

_KINDS = ("estimate", "smoothed", "trace")
_BESIDE_STATES = ("llr", "gated", "late")  # Further fields that have one item a sample.
_OUR_KEYS = ("v", "seq", "t", "gated", "late", "kind", "stream")  # `run` adds the last two.


def check_names(pipeline: Pipeline) -> None:
    """Raises `ConfigError` if a state's key would stand for two things."""
    for index, step in enumerate(pipeline.steps):
        if step.type not in ("kalman", "smooth"):
            continue
        names = step.config.signals(step.context)[step.type]
        for name in names:
            if name in _OUR_KEYS or name in [f"{other}_std" for other in names]:
                raise ConfigError(
                    f"stages[{index}].names",
                    f'with shape = "flat", {name!r} is already a key of the messages; set `names`'
                    " to call the state something else",
                )


def flatten(events: list[Event]) -> list[Event]:
    """The events, with one for each sample in place of each that has rows of states."""
    return [sample for event in events for sample in _samples(event)]


def _samples(event: Event) -> list[Event]:
    fields = event.fields
    if event.kind not in _KINDS or not fields.keys() >= {"t", "names", "x"}:
        return [event]
    t, x = fields["t"], np.asarray(fields["x"])
    std = fields.get("std")
    columns: dict[str, Any] = {"t": np.asarray(t).tolist()}
    for index, name in enumerate(fields["names"]):
        columns.setdefault(name, x[:, index].tolist())
        if "std" in fields:
            columns[f"{name}_std"] = [None] * len(t) if std is None else std[:, index].tolist()
    for key in _BESIDE_STATES:
        if key in fields:
            columns[key] = np.asarray(fields[key]).tolist()
    rows = zip(*columns.values(), strict=True)
    return [Event(event.kind, dict(zip(columns, row, strict=True))) for row in rows]
