"""Saving and restoring, for objects whose state is a few named attributes."""

from copy import copy
from typing import ClassVar

import numpy as np

from sigstream_pipelines.stage import State


class Part:
    """`saved` names the arrays, plain values and other parts that make up the state."""

    saved: ClassVar[tuple[str, ...]] = ()

    def save(self) -> State:
        """Everything needed to go on from here, sharing no memory with this object."""
        state = {}
        for name in self.saved:
            value = getattr(self, name)
            if isinstance(value, Part):
                value = value.save()
            state[name.lstrip("_")] = copy(value)
        return state

    def restore(self, state: State) -> None:
        """Go on from what an object with the same settings saved."""
        for name in self.saved:
            present, value = getattr(self, name), state[name.lstrip("_")]
            if isinstance(present, Part):
                present.restore(value)
            elif isinstance(present, np.ndarray) and present.shape == np.shape(value):
                present[:] = value
            else:
                setattr(self, name, copy(value))
