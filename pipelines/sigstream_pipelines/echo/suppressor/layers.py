"""The arithmetic of a network, in single precision, with a lane for each band or bin."""

from sigstream_hardware.jit.classes import Singles
from sigstream_hardware.jit.kernels import inlined, inner
from sigstream_hardware.jit.vectors import (
    WIDTH,
    Lanes,
    larger,
    load,
    singles,
    smaller,
    store,
    total,
)

TOGETHER = 4  # Rows of a product that are made at once. Their sums fill half of AVX2's registers.

_SATURATED = 4.97  # Where the fraction in `_tanh` reaches 1.


@inner
def product(matrix: Singles, rows: Singles, out: Singles) -> None:
    """matrix·rows into the first rows of `out`."""
    for row in range(0, len(matrix), TOGETHER):
        w, x, y, z = matrix[row], matrix[row + 1], matrix[row + 2], matrix[row + 3]
        for at in range(0, rows.shape[1], WIDTH):
            a = b = c = d = singles(0)
            for i in range(len(w)):
                v = load(rows, (i, at))
                a, b, c, d = a + w[i] * v, b + x[i] * v, c + y[i] * v, d + z[i] * v
            for offset, summed in enumerate((a, b, c, d)):
                store(out, (row + offset, at), summed)


@inner
def dots(matrix: Singles, vector: Singles, out: Singles) -> None:
    """matrix·vector into the first places of `out`."""
    for row in range(len(matrix)):
        summed = singles(0)
        for i in range(0, len(vector), WIDTH):
            summed = summed + load(matrix, (row, i)) * load(vector, (i,))
        out[row] = total(summed)


@inner
def rectify(values: Singles) -> None:
    for at in range(0, len(values), WIDTH):
        store(values, (at,), larger(load(values, (at,)), 0))


@inner
def remember(gates: Singles, cells: Singles, out: Singles) -> None:
    """Hochreiter and Schmidhuber's step. `gates` holds those of input, forgetting, news, output."""
    count = len(cells)
    for at in range(0, count, WIDTH):
        cell = sigmoid(load(gates, (count + at,))) * load(cells, (at,))
        cell = cell + sigmoid(load(gates, (at,))) * _tanh(load(gates, (2 * count + at,)))
        store(cells, (at,), cell)
        store(out, (at,), sigmoid(load(gates, (3 * count + at,))) * _tanh(cell))


@inlined
def sigmoid(x: Lanes) -> Lanes:
    return 0.5 + 0.5 * _tanh(0.5 * x)


@inlined
def _tanh(x: Lanes) -> Lanes:
    """Lambert's continued fraction, which is within 1e-4."""
    x = smaller(larger(x, -_SATURATED), _SATURATED)
    square = x * x
    above = 135135.0 + square * (17325.0 + square * (378.0 + square))
    return x * above / (135135.0 + square * (62370.0 + square * (3150.0 + square * 28.0)))
