"""The network: one small GRU that every band runs, and another that listens to all of them.

    seen     = relu(cues·see + place[band])
    overall  = GRU(seen, averaged over each quarter of the bands)
    memory   = GRU(seen in this band and its two neighbours, overall)
    gain     = gate(relu([memory, seen]·judge + overall·advise)·decide)

Sharing weights between bands keeps it from learning what particular voices sound like.
benchmarks/echo/training makes the weights, and holds the same equations in JAX.
"""

from functools import cache
from importlib.resources import files
from math import sqrt

import numpy as np

from sigstream_hardware.jit import kernel
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.lanes import WIDTH, aligned, load, spread, store
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.cues import BANDS, CUES

UNITS, OVERALL_UNITS, QUARTERS = 16, 32, 4

# Each matrix has a row for each input. Biases ride on `place`, or are a last row.
SHAPES = {
    "see": (CUES, UNITS),
    "place": (BANDS, UNITS),
    "overall_in": (QUARTERS * UNITS + 1, 3 * OVERALL_UNITS),
    "overall_back": (OVERALL_UNITS, 3 * OVERALL_UNITS),
    "advise": (OVERALL_UNITS + 1, 4 * UNITS),
    "band_in": (3 * UNITS, 3 * UNITS),
    "band_back": (UNITS, 3 * UNITS),
    "judge": (2 * UNITS, UNITS),
    "decide": (UNITS + 1, 1),
}
HEADROOM = 1.05  # Lets a gain reach exactly 1.


@cache
def _weights() -> tuple[Floats, ...]:
    with files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as stored:
        matrices = tuple(aligned(*shape) for shape in SHAPES.values())
        for matrix, name in zip(matrices, SHAPES, strict=True):
            matrix[:] = stored[name]
    return matrices


class Network(Part):
    saved = ("_memory", "_overall")

    def __init__(self) -> None:
        self._weights = _weights()
        self._memory, self._overall = np.zeros((BANDS, UNITS)), np.zeros((1, OVERALL_UNITS))
        self._gains = np.ones(BANDS)

    def gains(self, cues: Floats) -> Floats:
        """Take a frame's cues, and return a gain from 0 to 1 for each band."""
        _run(cues, self._memory, self._overall, self._gains, *self._weights)
        return self._gains


@kernel(nogil=False)
def _run(
    cues: Floats,
    memory: Floats,
    overall: Floats,
    gains: Floats,
    see: Floats,
    place: Floats,
    overall_in: Floats,
    overall_back: Floats,
    advise: Floats,
    band_in: Floats,
    band_back: Floats,
    judge: Floats,
    decide: Floats,
) -> None:
    seen, quarters = _times(cues, see), np.zeros((1, QUARTERS * UNITS))
    neighbours = np.zeros((BANDS + 2, 3 * UNITS))
    for band in range(BANDS):
        for unit in range(UNITS):
            value = seen[band, unit] = max(0.0, seen[band, unit] + place[band, unit])
            quarters[0, band * QUARTERS // BANDS * UNITS + unit] += value * QUARTERS / BANDS
            for side in range(3):
                neighbours[band + 2 - side, side * UNITS + unit] = value
    _remember(overall, _times(quarters, overall_in), _times(overall, overall_back))
    advice, news = _times(overall, advise), _times(neighbours[1:-1], band_in)
    for band in range(BANDS):
        for unit in range(3 * UNITS):
            news[band, unit] += advice[0, unit]
    _remember(memory, news, _times(memory, band_back))
    from_memory, from_seen = _times(memory, judge[:UNITS]), _times(seen, judge[UNITS:])
    for band in range(BANDS):
        verdict = decide[UNITS, 0]
        for unit in range(UNITS):
            judged = from_memory[band, unit] + from_seen[band, unit] + advice[0, 3 * UNITS + unit]
            verdict += max(0.0, judged) * decide[unit, 0]
        gains[band] = min(1.0, HEADROOM / (1 + np.exp(-verdict)))


@kernel
def _times(rows: Floats, matrix: Floats) -> Floats:
    """rows·matrix, plus the matrix's last row if it has one to spare."""
    count, inputs = rows.shape
    result = np.empty((count, matrix.shape[1]))
    for row in range(count):
        for column in range(0, matrix.shape[1], WIDTH):
            even = load(matrix, (inputs, column)) if len(matrix) > inputs else spread(0.0)
            odd = spread(0.0)
            for i in range(0, inputs, 2):
                even = even + rows[row, i] * load(matrix, (i, column))
                odd = odd + rows[row, i + 1] * load(matrix, (i + 1, column))
            store(result, (row, column), even + odd)
    return result


@kernel
def _remember(memory: Floats, news: Floats, recalled: Floats) -> None:
    """A GRU's step. Each row of `news` and `recalled` holds the update, reset and candidate."""
    count, units = memory.shape
    for row in range(count):
        for i in range(units):
            update = 0.5 + 0.5 * _squash(news[row, i] + recalled[row, i])
            reset = 0.5 + 0.5 * _squash(news[row, units + i] + recalled[row, units + i])
            candidate = _squash(news[row, 2 * units + i] + reset * recalled[row, 2 * units + i])
            memory[row, i] += update * (candidate - memory[row, i])


@kernel(inline="always")
def _squash(value: float) -> float:
    return value / sqrt(1 + value * value)
