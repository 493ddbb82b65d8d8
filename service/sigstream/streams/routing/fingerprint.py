"""Tells whether a pipeline has changed so that its streams must start again."""

import hashlib
import json
from typing import Any

from sigstream.config.pipeline import PipelineSettings
from sigstream_pipelines import Pipeline
from sigstream_pipelines.chain import Step

# These decide how messages travel, and not what a stream makes of them.
_NO_CHANGE = {
    *("overload", "queue", "reorder_s", "rebirth"),
    *("format", "shape", "retain", "audio_topic"),
}

_MODEL_KEYS = "F H Q R x0 P0 state_offset measurement_offset model measurement_std process_std"
# Stores hold fingerprints in which these keys count as they were written, even at their defaults.
# Never add to them: any other key of these stages counts only when it is not at its default.
_FORMAT_1_KEYS = {
    "echo": "algorithm tail_ms suppress",
    "level": "frame_ms",
    "kalman": f"{_MODEL_KEYS} names gate gate_patience engine cell mantissa_bits",
    "smooth": f"{_MODEL_KEYS} names method window overlap A C K Q0 scale_bits M0 Mplus",
    "detect": "scheme solver cycle tolerance machine dt h1 h2 false_alarm miss"
    " false_alarm_interval evidence_scale trace method window network",
}


def fingerprint(settings: PipelineSettings, pipeline: Pipeline) -> str:
    """Changes with the keys that shape results, but not from 1 to 1.0 or with their order."""
    keys = settings.model_dump(exclude_defaults=True, exclude=_NO_CHANGE)
    keys["stages"] = list(map(_stage_keys, settings.stages, pipeline.steps))
    if settings.dtype == "int16":  # The default, spelled out.
        del keys["dtype"]
    if isinstance(settings.input, dict):
        keys["fields"] = pipeline.fields  # The table's order may be the columns'.
    canonical = json.loads(json.dumps(keys, default=str), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:16]


def _stage_keys(table: dict[str, Any], step: Step) -> dict[str, Any]:
    if step.type not in _FORMAT_1_KEYS:
        return table
    as_written = {"type", "source", *_FORMAT_1_KEYS[step.type].split()}
    newer = table.keys() - as_written
    changed = step.config.model_dump(include=newer, exclude_defaults=True) if newer else {}
    return {key: value for key, value in table.items() if key in as_written or key in changed}
