"""A whole `detect` table from one recording of normal running, or from one of each condition."""

from collections.abc import Sequence
from typing import Any

from sigstream_pipelines.block import Block
from sigstream_pipelines.detection.keys import MAX_LEARN
from sigstream_pipelines.detection.learning.normal import FEWEST_READINGS, Normal
from sigstream_pipelines.errors import BadInput, suggest

CHOOSING = ("auto", "autoregression")
METHODS = (*CHOOSING, "zakai", "quadratic", "network")


def fit_table(
    h1: Block, h2: Block, names: tuple[str, str], method: str = "zakai"
) -> dict[str, Any]:
    """The stage table, of plain values, that tells the condition in `h1` from that in `h2`.

    Raises `BadInput` if the recordings can't support one.
    """
    # Importing the package must not cost every pipeline all the families.
    from sigstream_pipelines.detection.fitting import choice, recordings, tables

    if method not in METHODS:
        raise BadInput(f"there is no method {method!r}; {suggest(method, METHODS)}")
    checked = recordings.checked(h1, h2, names)
    if method in CHOOSING:
        return choice.choose(checked, every=method == "auto").table
    return tables.cautious_table(checked, method)


def fit_baseline(normal: Block, fields: Sequence[str]) -> dict[str, Any]:
    """The stage table, of plain values, that reports when streams depart from this recording.

    Raises `BadInput` if the recording can't support one.
    """
    normal.check()
    if normal.values.shape[1] != len(set(fields)) or len(set(fields)) != len(fields):
        raise BadInput(f"the recording has {normal.values.shape[1]} channels; name each one once")
    tables = []
    for field, values in zip(fields, normal.values[:MAX_LEARN].T, strict=True):
        if (learnt := Normal.of(field, values)) is None:
            raise BadInput(
                f"{field!r} has fewer than {FEWEST_READINGS} readings; record for longer"
            )
        tables.append(learnt.model_dump(mode="json", exclude_defaults=True))
    return {"type": "detect", "method": "baseline", "normal": tables}
