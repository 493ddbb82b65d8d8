import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from vcd.reader import TokenKind, tokenize

from sigstream_hardware.systolic import CELLS, least_squares


def problem(rows=30, n=4):
    rng = np.random.default_rng(n)
    return rng.normal(size=(rows, n)), rng.normal(size=rows)


@pytest.mark.parametrize("n", [1, 2, 5])
@pytest.mark.parametrize("cell", CELLS)
def test_every_cell_gives_each_residual_and_the_solution(cell, n):
    A, b = problem(n=n)
    A[0] = A[1, 0] = 0  # Zeros meet empty cells.
    found = least_squares(A, b, cell=cell)
    residuals = [b[k] - A[k] @ np.linalg.lstsq(A[: k + 1], b[: k + 1])[0] for k in range(len(b))]
    assert_allclose(found.residuals, residuals, atol=1e-11)
    assert_allclose(found.x, np.linalg.lstsq(A, b)[0], atol=1e-12)
    assert_allclose(found.variances, np.diag(np.linalg.inv(A.T @ A)), rtol=1e-12)


def test_a_wave_moves_one_cell_a_clock_and_a_residual_leaves_on_each():
    trace = least_squares(*problem(), trace=True).trace
    for index, (_, row, column) in enumerate(trace.cells):
        assert_array_equal(np.flatnonzero(trace.tag[:, index]), 1 + row + column + np.arange(34))


def test_24_bits_round_exactly_as_single_precision_does():
    A, b = problem()
    held, residuals = np.zeros((4, 5), dtype=np.float32), []
    for row in np.column_stack([A, b]).astype(np.float32):
        sigma = np.float32(1)
        for i in range(4):
            d, x = held[i, i], row[i]
            if new := np.sqrt(d * d + x * x):
                c, s = d / new, x / new
                held[i], row = c * held[i] + s * row, c * row - s * held[i]
                held[i, i], sigma = new, sigma * c
        residuals.append(sigma * row[-1])
    assert_array_equal(least_squares(A, b, cell="givens", mantissa_bits=24).residuals, residuals)


@pytest.mark.parametrize("bits", [12, 24, 40])
def test_the_error_follows_the_word_length(bits):
    A, b = problem()
    error = np.abs(least_squares(A, b, mantissa_bits=bits).x - np.linalg.lstsq(A, b)[0]).max()
    assert 2.0 ** (-bits - 6) < error < 2.0 ** (-bits + 2)


@pytest.mark.parametrize(
    ("cell", "boundary", "internal"),
    [  # Additions, multiplications, divisions and roots, counted by eye in the paper's formulas.
        ("givens", (1, 3, 2, 1), (2, 4, 0, 0)),
        ("fast-givens", (1, 3, 2, 0), (2, 3, 0, 0)),
        ("modified-fast-givens", (2, 2, 2, 0), (2, 2, 0, 0)),
        ("gram-schmidt-2", (3, 2, 2, 0), (2, 2, 0, 0)),
    ],
)
def test_a_row_costs_what_the_formulas_say(cell, boundary, internal):
    A, b = problem()
    more, fewer = (least_squares(A[:k], b[:k], cell=cell).counts for k in (30, 29))
    residual = {"gram-schmidt-2": 0, "modified-fast-givens": (0, 0, 1, 0)}.get(cell, (0, 1, 0, 0))
    cost = np.subtract([*more.operations.values()], [*fewer.operations.values()])
    assert_array_equal(cost, 4 * np.array(boundary) + 10 * np.array(internal) + residual)
    assert more.clocks == fewer.clocks + 1


def test_a_waveform_reader_finds_the_residuals_in_the_trace():
    found, stream = least_squares(*problem(), trace=True), io.StringIO()
    found.trace.write_vcd(stream)
    scope, code, values = None, None, []
    for token in tokenize(io.BytesIO(stream.getvalue().encode())):
        if token.kind is TokenKind.SCOPE:
            scope = token.scope.ident
        elif token.kind is TokenKind.VAR and (scope, token.var.reference) == ("cell_4_4", "down"):
            code = token.var.id_code
        elif token.kind is TokenKind.CHANGE_REAL and token.real_change.id_code == code:
            values.append(token.real_change.value)
    assert_allclose(values, [0, *found.residuals[4:], *found.x], rtol=1e-15)


def test_a_column_of_zeros_leaves_its_unknown_undetermined():
    assert_array_equal(least_squares([[2, 0], [2, 0]], [4, 4]).x, [2, np.nan])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cell": "householder"}, "choose from givens"),
        ({"mantissa_bits": 4}, "from 8 to 53"),
        ({"b": [1, 2]}, "a number a row"),
        ({"b": [np.nan]}, "finite"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        least_squares(**{"A": [[1]], "b": [1]} | change)
