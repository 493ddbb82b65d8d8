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

from sigstream_hardware.jit.classes import Compiled, Matrix
from sigstream_hardware.jit.kernels import inlined, inner, kernel
from sigstream_hardware.jit.vectors import WIDTH, aligned, larger, load, spread, store, total
from sigstream_pipelines.block import Floats
from sigstream_pipelines.echo.part import Part
from sigstream_pipelines.echo.suppressor.cues import BANDS, CUES

UNITS, OVERALL_UNITS, QUARTERS = WIDTH, 32, 4  # A band's units fill one set of lanes.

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


class Weights(Compiled):
    see: Matrix
    place: Matrix
    overall_in: Matrix
    overall_back: Matrix
    advise: Matrix
    band_in: Matrix
    band_back: Matrix
    judge: Matrix
    decide: Matrix


@cache
def trained() -> Weights:
    weights = Weights()
    with files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as stored:
        for name, shape in SHAPES.items():
            setattr(weights, name, aligned(*shape))
            getattr(weights, name)[:] = stored[name]
    return weights


class Network(Part, Compiled):
    saved = ("_memory", "_overall")

    _weights: Weights
    _memory: Matrix
    _overall: Matrix

    def __init__(self) -> None:
        self._weights = trained()
        self._memory, self._overall = np.zeros((BANDS, UNITS)), np.zeros((1, OVERALL_UNITS))

    def gains(self, cues: Floats) -> Floats:
        """Take a frame's cues, and return a gain from 0 to 1 for each band."""
        w, memory, overall = self._weights, self._memory, self._overall
        seen, quarters = _times(cues, w.see), np.zeros((1, QUARTERS * UNITS))
        neighbours = np.zeros((BANDS + 2, 3 * UNITS))
        for band in range(BANDS):
            value = larger(load(seen, (band, 0)) + load(w.place, (band, 0)), spread(0.0))
            store(seen, (band, 0), value)
            quarter = (0, band * QUARTERS // BANDS * UNITS)
            store(quarters, quarter, load(quarters, quarter) + value * (QUARTERS / BANDS))
            for side in range(3):
                store(neighbours, (band + 2 - side, side * UNITS), value)
        _remember(overall, _row_times(quarters, w.overall_in), _row_times(overall, w.overall_back))
        advice, news = _row_times(overall, w.advise), _times(neighbours[1:-1], w.band_in)
        for band in range(BANDS):
            for at in range(0, 3 * UNITS, WIDTH):
                store(news, (band, at), load(news, (band, at)) + load(advice, (0, at)))
        _remember(memory, news, _times(memory, w.band_back))
        from_memory, from_seen = _times(memory, w.judge[:UNITS]), _times(seen, w.judge[UNITS:])
        gains = np.empty(BANDS)
        for band in range(BANDS):
            judged = load(from_memory, (band, 0)) + load(from_seen, (band, 0))
            judged = larger(judged + load(advice, (0, 3 * UNITS)), spread(0.0))
            verdict = total(judged * load(w.decide, (0, 0))) + w.decide[UNITS, 0]
            gains[band] = min(1.0, HEADROOM / (1 + np.exp(-verdict)))
        return gains


@kernel
def _times(rows: Floats, matrix: Floats) -> Floats:
    """rows·matrix. Four rows share each load of the matrix."""
    result = np.empty((len(rows), matrix.shape[1]))
    for row in range(0, len(rows), 4):
        for column in range(0, matrix.shape[1], WIDTH):
            a = b = c = d = spread(0.0)
            for i in range(len(matrix)):
                weights = load(matrix, (i, column))
                a, b = a + rows[row, i] * weights, b + rows[row + 1, i] * weights
                c, d = c + rows[row + 2, i] * weights, d + rows[row + 3, i] * weights
            for n, summed in enumerate((a, b, c, d)):
                store(result, (row + n, column), summed)
    return result


@kernel
def _row_times(row: Floats, matrix: Floats) -> Floats:
    """row·matrix, plus the matrix's last row if it has one to spare."""
    inputs, result = row.shape[1], np.empty((1, matrix.shape[1]))
    for column in range(0, matrix.shape[1], WIDTH):
        even = load(matrix, (inputs, column)) if len(matrix) > inputs else spread(0.0)
        odd = spread(0.0)
        for i in range(0, inputs, 2):
            even = even + row[0, i] * load(matrix, (i, column))
            odd = odd + row[0, i + 1] * load(matrix, (i + 1, column))
        store(result, (0, column), even + odd)
    return result


@inner
def _remember(memory: Floats, news: Floats, recalled: Floats) -> None:
    """A GRU's step. Each row of `news` and `recalled` holds the update, reset and candidate."""
    count, units = memory.shape
    for row in range(count):
        for i in range(units):
            update = 0.5 + 0.5 * _squash(news[row, i] + recalled[row, i])
            reset = 0.5 + 0.5 * _squash(news[row, units + i] + recalled[row, units + i])
            candidate = _squash(news[row, 2 * units + i] + reset * recalled[row, 2 * units + i])
            memory[row, i] += update * (candidate - memory[row, i])


@inlined
def _squash(value: float) -> float:
    return value / sqrt(1 + value * value)
