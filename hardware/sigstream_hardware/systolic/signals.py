"""The names of what cells hold and send."""

from typing import Any, TypeAlias

import numpy as np

# One record of the dtype of that name, as kernels see it. `Records` is an array of any of them.
Latch: TypeAlias = Any
Registers: TypeAlias = Any
Records: TypeAlias = np.ndarray[Any, np.dtype[np.void]]

# A cell's output.
LATCH = np.dtype(
    [
        ("tag", np.int64),  # What the wave is for.
        ("down", float),  # For the cell below, as is `energy`.
        ("energy", float),
        ("side", float),  # For it and the cell to the right: the papers' σ, or a matrix to load.
        ("right1", float),  # The rotation or the factor, for the cell to the right.
        ("right2", float),
        ("right3", float),
    ],
    align=True,
)

# What a cell keeps to itself.
REGISTERS = np.dtype(
    [
        ("held", float),  # The papers' d or k.
        ("kept", float),  # `held` after the second strip's last wave. The first leaves it alone.
        ("total", float),  # A top cell's sum of squared inputs.
    ],
    align=True,
)

# Tags in a QR array. The first wave of a strip finds the cells that it fills afresh empty.
# In a whitening array, the tag is the number of the row, from 1.
IDLE, STRIP1_FIRST, STRIP1, STRIP2_FIRST, STRIP2, MEASURE, SOLVE = range(7)
TAGS = ("idle", "strip1", "strip1", "strip2", "strip2", "measure", "solve")

# The rotations that a QR array can be built of.
GIVENS, FAST_GIVENS, MODIFIED_FAST_GIVENS, GRAM_SCHMIDT_1, GRAM_SCHMIDT_2 = range(5)
CELLS = ("givens", "fast-givens", "modified-fast-givens", "gram-schmidt-1", "gram-schmidt-2")

# Kinds of cell. Ports and delays only carry values.
PORT, DELAY, BOUNDARY, INTERNAL, ROTATION, RESIDUAL, CHOLESKY, INVERSE, PRODUCT = range(9)
