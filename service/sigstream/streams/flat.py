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
    flat = []
    for event in events:
        try:
            flat += _samples(event.kind, event.fields) if event.kind in _KINDS else [event]
        except (LookupError, TypeError, ValueError):  # Another package's stage, with other fields.
            flat.append(event)
    return flat


def _samples(kind: str, fields: dict[str, Any]) -> list[Event]:
    columns = {"t": _listed(fields["t"])}
    x, std = _listed(fields["x"]), fields.get("std")
    stds = [[None] * len(fields["names"])] * len(x) if std is None else _listed(std)
    for index, name in enumerate(fields["names"]):
        taken = name in _OUR_KEYS or (name == "llr" and "llr" in fields)  # Only in a trace.
        columns[f"x_{name}" if taken else name] = [row[index] for row in x]
        if "std" in fields:
            columns[f"{name}_std"] = [row[index] for row in stds]
    columns |= {key: _listed(fields[key]) for key in _BESIDE_STATES if key in fields}
    rows = zip(*columns.values(), strict=True)
    return [Event(kind, dict(zip(columns, row, strict=True))) for row in rows]


def _listed(values: Any) -> list[Any]:
    return list(values.tolist() if isinstance(values, np.ndarray) else values)
