"""States that earlier releases saved, in today's form."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from sigstream_pipelines.stage import State

# Arrays that grew with the search's reach: their part, their key, and whether the newest is last.
_GROWN = (
    ("intake", "far", True),
    ("intake", "mic", True),
    ("intake", "far_lost", False),
    ("search", "correlation", False),
)
# A fresh suppressor takes the sound of its first moments for echo. In mid-call it listens first.
_LISTENING_S = 0.75
_NARROWED, _LARGEST = [np.float64, np.float32], 1e38


def upgraded(state: Any, fresh: State) -> Any:
    """The path, the delay and the held samples carry over. Another network's memory doesn't."""
    if _is_old(state):
        state = _from_first_release(state, fresh)
    if _has_another_network(state):
        state = {**state, "suppressor": fresh["suppressor"] | {"idle": _LISTENING_S}}
    return _narrowed(state, fresh)


def _has_another_network(state: Any) -> bool:
    try:
        return "presence" not in state["suppressor"]
    except (KeyError, TypeError):
        return False


def _is_old(state: Any) -> bool:
    try:
        return "settings" not in state and all(key in state["linear"][p] for p, key, _ in _GROWN)
    except (KeyError, TypeError):
        return False


def _from_first_release(old: State, fresh: State) -> State:
    state: State = _over(fresh, old) | {"suppressor": {}}
    for part, key, newest_last in _GROWN:
        order = slice(None, None, -1 if newest_last else 1)
        values = np.ravel(state["linear"][part][key])[order]
        room = np.zeros_like(fresh["linear"][part][key])
        room[: len(values)] = values[: len(room)]
        state["linear"][part][key] = room[order]
    return state


def _narrowed(state: Any, fresh: Any) -> Any:
    """With singles wherever doubles were saved and singles are kept now."""
    if isinstance(fresh, dict) and isinstance(state, Mapping):
        return {key: _narrowed(part, fresh.get(key)) for key, part in state.items()}
    if [getattr(part, "dtype", np.dtype(object)) for part in (state, fresh)] != _NARROWED:
        return state
    return np.where(np.isfinite(state), state.clip(-_LARGEST, _LARGEST), state).astype(np.float32)


def _over(fresh: Any, old: Any) -> Any:
    if not (isinstance(fresh, dict) and isinstance(old, Mapping)):
        return np.array(old) if isinstance(old, list) else old
    return {key: _over(part, old[key]) if key in old else copy(part) for key, part in fresh.items()}
