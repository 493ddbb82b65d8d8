"""Samples on their way from one stage to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sigstream_pipelines.errors import BadInput, suggest

Floats: TypeAlias = NDArray[np.float64]

# The sample formats that a message may name, with the value that stands for full scale in audio.
FULL_SCALE = {
    "int8": 2.0**7,
    "int16": 2.0**15,
    "int24": 2.0**23,
    "int32": 2.0**31,
    "float32": 1.0,
    "float64": 1.0,
}


@dataclass(slots=True)
class Block:
    """Consecutive samples of one stream. Several stages may read one block, so none writes to it.

    values: (samples, channels), C-contiguous. NaN is a missing value; none is infinite.
    t: (samples,) seconds. A device's clock may stand still or go back.
    rate: samples a second, if known.
    dtype: the format that the values came in, a key of `FULL_SCALE`. They are not rescaled.
    """

    values: Floats
    t: Floats
    rate: float | None = None
    dtype: str = "float64"

    @classmethod
    def of(
        cls,
        values: ArrayLike,
        t: ArrayLike | None = None,
        rate: float | None = None,
        dtype: str = "float64",
    ) -> Self:
        """A block from any array, a row a sample. Without `t`, time counts up from 0.

        Raises `BadInput` if the arguments don't fit each other.
        """
        rows = np.array(values, dtype=np.float64, order="C", ndmin=1)
        if rows.ndim == 1:
            rows = rows[:, np.newaxis]
        if dtype not in FULL_SCALE:
            raise BadInput(f"there is no dtype {dtype!r}; {suggest(str(dtype), FULL_SCALE)}")
        times = np.arange(len(rows)) / (rate or 1.0) if t is None else t
        block = cls(rows, np.array(times, dtype=np.float64, ndmin=1), rate, dtype)
        block.check()
        return block

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """One or more blocks of one signal, laid end to end."""
        first = blocks[0]
        if len(blocks) == 1:
            return first
        values = np.concatenate([block.values for block in blocks])
        return cls(values, np.concatenate([block.t for block in blocks]), first.rate, first.dtype)

    def check(self) -> None:
        """Raises `BadInput` unless there is one row of values for each timestamp."""
        if self.values.ndim != 2 or self.t.ndim != 1:
            raise BadInput(
                "a block needs a row of values and one timestamp for each sample, but their shapes"
                f" are {self.values.shape} and {self.t.shape}"
            )
        if len(self.t) != len(self.values):
            raise BadInput(f"there are {len(self.t)} timestamps for {len(self.values)} samples")

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Block":
        return Block(self.values[rows], self.t[rows], self.rate, self.dtype)

    @property
    def full_scale(self) -> float:
        """What to divide audio by to bring it between −1 and 1."""
        return FULL_SCALE[self.dtype]
