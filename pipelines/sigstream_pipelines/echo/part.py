"""Saving and restoring, for objects whose state is a few named attributes."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import numpy as np

from sigstream_pipelines.errors import BadInput
from sigstream_pipelines.stage import State


class Part:
    """`saved` names the arrays, plain values and other parts that make up the state.

    Their keys are their names, less any underscore in front. `saved_as` pairs any other key with
    one attribute, or with several that are stored as the rows of one array.
    """

    saved: tuple[str, ...] = ()
    saved_as: tuple[tuple[str, str | tuple[str, ...]], ...] = ()

    def save(self) -> State:
        """Everything needed to go on from here, sharing no memory with this object."""
        state: State = {}
        for key, names in self._keys():
            if isinstance(names, tuple):
                state[key] = np.array([getattr(self, name) for name in names])
            else:
                value = getattr(self, names)
                state[key] = value.save() if isinstance(value, Part) else copy(value)
        return state

    def restore(self, state: State) -> None:
        """Go on from a state that has passed `check_state`."""
        for key, names in self._keys():
            if isinstance(names, tuple):
                for name, row in zip(names, state[key], strict=True):
                    self._set(name, row)
            else:
                self._set(names, state[key])

    def _keys(self) -> Iterator[tuple[str, str | tuple[str, ...]]]:
        yield from ((name.lstrip("_"), name) for name in self.saved)
        yield from self.saved_as

    def _set(self, name: str, value: Any) -> None:
        present = getattr(self, name)
        if isinstance(present, Part):
            present.restore(value)
        elif isinstance(present, np.ndarray) and present.shape == np.shape(value):
            present[:] = value
        else:
            setattr(self, name, copy(value))


def check_state(state: Any, like: Any, path: str = "state") -> None:
    """Raise `BadInput` unless `state` has the keys, the kinds and the shapes of `like`.

    Where `like` has an axis of no length, any length will do. Where it has None, so will a count.
    """
    if isinstance(like, dict):
        for key, part in like.items():
            if not isinstance(state, Mapping) or key not in state:
                raise BadInput(f"this is not a saved state of this kind: {path}.{key} is missing")
            check_state(state[key], part, f"{path}.{key}")
    elif isinstance(like, np.ndarray):
        if not isinstance(state, np.ndarray) or not np.can_cast(state.dtype, like.dtype):
            raise BadInput(f"{path} should be an array of {like.dtype}")
        lengths = zip(state.shape, like.shape, strict=False)
        if state.ndim != like.ndim or any(ours and ours != theirs for theirs, ours in lengths):
            raise BadInput(
                f"this state was saved with other settings: {path} has the shape {state.shape},"
                f" not {like.shape}"
            )
        if np.isfinite(like).all() and like.size and not np.isfinite(state).all():
            raise BadInput(f"{path} should hold finite numbers")
    elif like is None or isinstance(like, int):
        if not (state is like or (isinstance(state, int) and 0 <= state < 2**62)):
            raise BadInput(f"{path} should be a whole number, 0 or more")
    elif not isinstance(state, int | float) or (np.isfinite(like) and not np.isfinite(state)):
        raise BadInput(f"{path} should be a finite number")
