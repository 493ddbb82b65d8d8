import numpy as np
import pytest

from sigstream_hardware.multigrid import Machine, Multigrid


def swirl(spread, speed=1.0):
    """A chain on the unit box that diffuses, and drifts along each axis as the one before says."""

    def rates(shape):
        x = np.meshgrid(
            *[(np.arange(n) + 0.5) / n - 0.5 for n in shape], indexing="ij", sparse=True
        )
        chain = []
        for axis, n in enumerate(shape):
            flow = speed * n * (x[axis - 1] / 2 - x[axis])
            wobble = np.broadcast_to(spread, len(shape))[axis] * n**2
            up = (wobble + np.maximum(flow, 0)) * (x[axis] < x[axis].max())
            down = (wobble + np.maximum(-flow, 0)) * (x[axis] > x[axis].min())
            chain.append((up, down))
        return chain

    return rates


def dense_solution(rates, b):
    matrix, cells = np.eye(b.size), np.arange(b.size).reshape(b.shape)
    for axis, pair in enumerate(rates(b.shape)):
        for rate, shift in zip(pair, (-1, 1), strict=True):
            matrix[np.roll(cells, shift, axis), cells] -= rate
            matrix[cells, cells] += rate
    return np.linalg.solve(matrix, b.ravel()).reshape(b.shape)


def noise(shape):
    return np.random.default_rng(0).random(shape)


SOLVERS = {
    "V": lambda *a, **k: Multigrid(*a, cycle="V", **k),
    "W": Multigrid,
    "machine": Machine,
    "one row, W": lambda *a, **k: Machine(*a, axes=1, cycle="W", **k),
    "asynchronous": lambda *a, **k: Machine(*a, asynchronous=True, **k),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(500,), (31, 31), (6, 120), (12, 9, 8), (5, 4, 6, 5)], ids=str)
def test_solutions_match_a_dense_solve(solver, shape):
    b, rates = noise(shape), swirl(0.02)
    solution = SOLVERS[solver](shape, rates, tolerance=1e-10).solve(b)
    assert solution.residual <= 1e-10
    assert abs(solution.x - dense_solution(rates, b)).sum() <= 1.1e-10 * b.sum()


@pytest.mark.parametrize("solver", ["V", "W", "machine", "asynchronous"])
@pytest.mark.parametrize("spread", [0, 1e-5, (0.05, 1e-6)])
def test_pure_drift_and_unequal_axes_converge(solver, spread):
    b, rates = noise((31, 31)), swirl(spread, speed=5)
    solution = SOLVERS[solver](b.shape, rates).solve(b)
    assert abs(solution.x - dense_solution(rates, b)).sum() <= 1e-8 * b.sum()


@pytest.mark.parametrize(("axes", "widths"), [(2, (63, 127, 255)), (3, (15, 31, 63))])
def test_the_cycle_count_does_not_grow_with_the_grid(axes, widths):
    shapes = [(n,) * axes for n in widths]
    counts = [Multigrid(s, swirl(0.1)).solve(noise(s)).cycles for s in shapes]
    assert max(counts) <= counts[0] + 1 <= 10
    assert counts[2] <= counts[1]


def test_the_machine_does_the_same_arithmetic_however_many_processors_it_has():
    b = noise((7, 7, 7))
    runs = [Machine(b.shape, swirl(0.1), axes=axes).run(b) for axes in range(4)]
    for solution, tally in runs:
        np.testing.assert_allclose(solution.x, runs[0][0].x, rtol=1e-13)
        assert tally.operations == runs[0][1].steps


def test_the_steps_of_the_papers_figure_3():
    solution, tally = Machine((7, 7), swirl(0.1)).run(noise((7, 7)))
    assert tally.processors == 49 + 9 + 1
    # Two layers: four sweeps of two colours, a residual, down and up. Then the apex and the test.
    assert tally.steps == solution.cycles * (2 * (4 * 2 + 3) + 1 + 1)
    assert tally.operations == solution.cycles * ((49 + 9) * (4 + 3) + 1 + 49)


@pytest.mark.parametrize(
    ("shape", "axes", "theory"),
    [((127, 127), 1, 1 / 3), ((31,) * 3, 1, 3 / 7), ((31,) * 3, 2, 3 / 7)],
)
def test_efficiency_is_near_theorem_6(shape, axes, theory):
    machine = Machine(shape, swirl(0.1), axes=axes, tolerance=1e-2)
    assert machine.theorem_6() == pytest.approx(theory)
    assert machine.run(noise(shape))[1].efficiency == pytest.approx(theory, rel=0.15)


def test_a_processor_for_every_point_loses_efficiency_as_the_grid_grows():
    shapes = [(n, n) for n in (7, 31, 127)]
    tallies = [Machine(s, swirl(0.1), tolerance=1e-2).run(noise(s))[1] for s in shapes]
    assert tallies[0].efficiency > tallies[1].efficiency > tallies[2].efficiency
    assert tallies[0].speed_up < tallies[1].speed_up < tallies[2].speed_up


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="b has 3 values"):
        Multigrid((4,), swirl(1)).solve(np.ones(3))
    with pytest.raises(ValueError, match="cycle"):
        Multigrid((4,), swirl(1), cycle="F")
    with pytest.raises(ValueError, match="axes"):
        Machine((4,), swirl(1), axes=2)


@pytest.mark.parametrize("solver", [Multigrid, Machine])
@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ([(np.ones(4), np.zeros(4))], "up axis 0 .* should be 0 at the edge"),
        ([(np.zeros(4), np.ones(1))], "down axis 0 .* should be 0 at the edge"),
        ([(np.zeros(3), np.zeros(4))], r"should broadcast to it, but have the shape \(3,\)"),
        ([(np.array([0, -1, 0, 0]), np.zeros(4))], "finite and not negative"),
        ([(np.zeros(4), np.zeros(4))] * 2, "a pair .* for each axis"),
    ],
)
def test_rates_that_are_no_chain_on_the_grid_are_refused(solver, rates, cause):
    with pytest.raises(ValueError, match=cause):
        solver((4,), lambda _: rates)


def test_a_transposed_right_side_is_refused():
    with pytest.raises(ValueError, match="transpose it"):
        Multigrid((2, 3), swirl(1)).solve(np.ones((3, 2)))
