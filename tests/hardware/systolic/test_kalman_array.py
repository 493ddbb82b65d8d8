import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigstream_hardware.systolic import netlist, signals
from sigstream_hardware.systolic.kalman import KALMAN_CELLS, KalmanArray, Steps


def random_steps(n, m, count=6):
    rng = np.random.default_rng(n + 10 * m)
    F, G, c, H, L, y = (
        rng.normal(size=(count, *shape)) for shape in ((n, n), (n, n), (n,), (m, n), (m, m), (m,))
    )
    return Steps(np.ones(count, dtype=bool), F, G @ G.mT + np.eye(n), c, H, L @ L.mT + np.eye(m), y)


def run(n, m, steps=None, cell="givens"):
    return KalmanArray(n, m, cell).run(np.eye(n, n + 1), steps or random_steps(n, m), trace=True)


def cells_of(trace, array):
    return [index for index, (name, _, _) in enumerate(trace.cells) if name == array]


@pytest.mark.parametrize("cell", KALMAN_CELLS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 1), (4, 2), (3, 3), (2, 7), (12, 6)])
def test_a_right_result_leaves_every_3n_plus_m_clocks(n, m, cell):
    steps, found = random_steps(n, m), run(n, m, cell=cell)
    assert set(np.diff(found.clocks[:-1])) == {3 * n + m}
    assert found.clocks[-1] == found.counts.clocks - 1
    x, P = np.zeros(n), np.eye(n)
    for k, (F, H) in enumerate(zip(steps.F, steps.H, strict=True)):
        x, P = F @ x + steps.c[k], F @ P @ F.T + steps.Q[k]
        gain = np.linalg.solve(H @ P @ H.T + steps.R[k], H @ P).T
        x, P = x + gain @ (steps.y[k] - H @ x), P - gain @ H @ P
        assert_allclose([found.x[k], found.variances[k]], [x, np.diag(P)], 1e-9, 1e-9)


def test_the_second_strip_is_back_after_2n_clocks_and_no_sooner():
    """Why the identity can't wait until the end of the step, as the paper has it."""
    trace = run(4, 2).trace
    enters, leaves = (trace.tag[:, trace.cells.index(("qr", *at))] for at in ((0, 0), (3, 4)))
    latched = np.argmax(leaves == signals.STRIP1_FIRST) + 1
    assert latched - np.argmax(enters == signals.STRIP1_FIRST) == 2 * 4


def test_the_whitening_arrays_hold_the_factor_its_inverse_and_the_equations():
    steps, trace = random_steps(2, 3), run(2, 3).trace
    L, M = np.linalg.cholesky(steps.R[-1]), np.column_stack([steps.H[-1], steps.y[-1]])
    for array, expected in ("cholesky", L.T), ("inverse", np.linalg.inv(L)), ("product", M):
        held = np.zeros(expected.shape)
        for index in cells_of(trace, f"sensor_{array}"):
            held[trace.cells[index][1:]] = trace.held[-1, index]
        assert_allclose(held, expected, atol=1e-14)


def test_the_next_step_is_whitened_while_this_one_is_in_the_qr_array():
    trace = run(4, 2).trace
    corner = trace.tag[:, trace.cells.index(("qr", 0, 0))]
    starts = np.flatnonzero(corner == signals.STRIP1_FIRST)
    factoring = np.flatnonzero(trace.tag[:, trace.cells.index(("process_cholesky", 0, 0))] == 1)
    assert (starts[:-1] < factoring[1:]).all()
    assert (factoring < starts).all()
    assert trace.busy[factoring[1:]][:, cells_of(trace, "qr")].any(axis=1).all()


def test_a_change_spreads_no_faster_than_one_cell_a_clock():
    steps = random_steps(4, 2)
    steps.Q[2, -1, -1] += 1  # The number that goes in first, at the Cholesky array's corner.
    plain, changed = run(4, 2).trace, run(4, 2, steps).trace
    first = np.argmax(plain.held != changed.held, axis=0)
    start = first[plain.cells.index(("process_cholesky", 0, 0))]
    for array, offset in ("process_cholesky", 0), ("process_inverse", 4), ("qr", 12):
        for index in cells_of(plain, array)[:-1]:
            assert first[index] >= start + offset + sum(plain.cells[index][1:]) or not first[index]
    assert first[plain.cells.index(("qr", 0, 0))] == start + 12


def test_the_order_in_which_cells_are_visited_does_not_matter():
    array, steps, n = KalmanArray(3, 2, "fast-givens"), random_steps(3, 2), 3
    expected = array.run(np.eye(n, n + 1), steps)
    table, qr = array.emulator.table, array._qr
    order = np.random.default_rng(0).permutation(len(table))
    place = np.argsort(order)
    for wire in ("control", "left", "above"):
        table[wire] = place[table[wire]]
    table[:] = table[order]
    array._qr = netlist.QR(qr.tag, qr.sigma, qr.row, [], [], place[qr.triangle], place[qr.residual])
    assert_array_equal(array.run(np.eye(n, n + 1), steps).x, expected.x)


def test_arrays_for_another_size_are_refused():
    with pytest.raises(ValueError, match=r"the triangle should have the shape \(2, 3\)"):
        KalmanArray(2, 1, "givens").run(np.eye(1, 3), random_steps(2, 1))
    with pytest.raises(ValueError, match=r"H should have the shape \(6, 2, 2\)"):
        run(2, 2, random_steps(2, 1))
