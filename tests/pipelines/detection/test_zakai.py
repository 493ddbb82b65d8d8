from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import expm

from sigstream_pipelines import BadInput
from sigstream_pipelines.detection import Hypothesis, ZakaiFilter
from sigstream_pipelines.detection.zakai.split import transition
from support.diffusions import PULSE, SHIP, Linear, quadrature, radar_returns

PLAIN = Linear(-1, 1.4, 1, 0.7, 0.1)
COUPLED = Linear([[-1, 0.5], [-0.5, -1.5]], [1, 1.2], [[1, 0.5]], 0.7, 0.05)
COUPLED_3 = Linear([[-1, 0.5, 0], [-0.5, -1, 0.5], [0, -0.5, -1]], 1.4, [[1, 0.5, 0.5]], 1.5, 0.05)
SEPARATE_3 = Linear(np.diag([-1, -2, -3]), [1.4, 2, 2], [[1, 0.5, 0], [0, 1, 1]], 1.5, 0.05)
SOLVERS = ("auto", "direct", "multigrid", "machine")


def filter_for(model, keys=None, **options):
    return ZakaiFilter(Hypothesis(**model.table(**keys or {})), model.dt, **options)


def errors(model, samples, exact, grid, **options):
    return filter_for(model, {"grid": grid}, **options).process(samples).loglik - exact


@pytest.mark.parametrize(
    "model",
    [
        PLAIN,
        Linear(-1, 1, 1, 0.5, 0.01),
        Linear(-1, 1.4, 1, 0.05, 0.01),
        Linear(-1, 1.4, 1, 3, 0.001),
        Linear(-1, 1.4, 1, 0.1, 1),
        Linear(-1, 1.4, 1, 0.3, 100),
        Linear(-1e-5, 1e-6, 2e3, 0.2, 3600, mean=1e6),
    ],
)
def test_default_settings_are_within_0_02_of_kalman_over_2000_steps(model):
    samples = model.simulate(2_000, 1)
    loglik, means = model.kalman(samples)
    filtered = filter_for(model).process(samples, mean=True)
    assert abs(np.cumsum(filtered.loglik - loglik)).max() < 0.02
    assert abs(filtered.mean - means).max() < 0.01 * np.sqrt(model.P.item())
    assert filtered.edge.max() < 1e-3


@pytest.mark.parametrize("model", [COUPLED, COUPLED_3, SEPARATE_3], ids=["2", "3", "3 split"])
def test_several_states_converge_at_second_order(model):
    samples = model.simulate(150, 2)
    exact = model.kalman(samples)[0]
    coarse, fine = (np.linalg.norm(errors(model, samples, exact, n)) for n in (21, 42))
    assert fine < coarse / 3.3
    assert fine < 0.1


def test_kushners_chain_converges_but_the_default_is_closer():
    model = Linear(-1, 1.4, 1, 1, 0.005)
    samples = model.simulate(1_000, 3)
    exact = model.kalman(samples)[0]
    coarse, fine, fitted = (
        np.linalg.norm(errors(model, samples, exact, n, scheme=scheme))
        for n, scheme in ((31, "kushner"), (127, "kushner"), (127, "fitted"))
    )
    assert fitted * 10 < fine < coarse / 2.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_kushners_step_is_equation_12(solver):
    n, dt, h = 9, 0.3, 4 / 9
    x = np.stack(np.meshgrid(*[-2 + h * (np.arange(n) + 0.5)] * 2, indexing="ij"), axis=-1)
    generator = np.zeros((n, n, n, n))
    for cell in np.ndindex(n, n):
        x1, x2 = x[cell]
        for axis, (f, g) in enumerate(((x2 - x1**3, 1), (-x1 - x2, 1 + x1**2 / 4))):
            for sign in (1, -1):
                to = tuple(np.add(cell, sign * np.eye(2, dtype=int)[axis]))
                if 0 <= to[axis] < n:
                    rate = g**2 / (2 * h**2) + max(sign * f, 0) / h
                    generator[to + cell] += rate
                    generator[cell + cell] -= rate
    weighed = np.exp(-((0.4 - x[..., 0]) ** 2) / 2).ravel()
    step = np.eye(n * n) - dt * generator.reshape(n * n, -1)
    motion = {"drift": ["x2 - x1^3", "-x1 - x2"], "diffusion": [1, "1 + x1^2/4"]}
    hypothesis = Hypothesis(**motion, observe="x1", noise=1, domain=(-2, 2), grid=n, prior=1)
    zakai = ZakaiFilter(hypothesis, dt, scheme="kushner", solver=solver, tolerance=1e-12)
    zakai.process([0.4])
    expected = np.linalg.solve(step, weighed / weighed.sum())
    np.testing.assert_allclose(zakai.density.ravel(), expected, atol=1e-11)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_implicit_solvers_follow_the_exact_step(solver):
    samples = COUPLED.simulate(20, 4)
    exact = filter_for(COUPLED).process(samples).loglik
    assert abs(filter_for(COUPLED, solver=solver).process(samples).loglik - exact).max() < 0.003


@pytest.mark.parametrize("speed", [0.01, 3, 1e4])
def test_the_band_is_the_matrix_exponential(speed):
    up, down = speed * np.random.default_rng(0).uniform(0.1, 1, (2, 40))
    up[-1] = down[0] = 0
    exact = expm(np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down))
    band = transition(up, down)
    for cell, row in enumerate(band):
        placed = np.pad(row, 40)[40 + len(row) // 2 - cell :][:40]
        np.testing.assert_allclose(placed, exact[cell], rtol=1e-8, atol=1e-15)


def test_a_nonlinear_view_and_a_noise_that_depends_on_the_state():
    samples = radar_returns("ship", 500, 5)[0]
    zakai = ZakaiFilter(Hypothesis(**SHIP | {"noise": "0.2 + 0.1*exp(x)"}), PULSE)
    motion = Linear(-50, 5, 1, 1, PULSE)
    exact = quadrature(motion, np.exp, lambda x: 0.2 + 0.1 * np.exp(x), samples)
    assert abs(np.cumsum(zakai.process(samples).loglik - exact)).max() < 1e-3


def test_a_diffusion_that_depends_on_the_state_follows_itos_rule():
    """The ship again, with its return as the state."""
    samples = radar_returns("ship", 500, 5)[0]
    direct = Hypothesis(drift="x*(12.5 - 50*log(x))", diffusion="5*x", observe="x", noise=0.3)
    found = ZakaiFilter(direct, PULSE).process(samples).loglik.sum()
    expected = ZakaiFilter(Hypothesis(**SHIP), PULSE).process(samples).loglik.sum()
    assert found == pytest.approx(expected, abs=0.05)


def test_vector_samples_with_missing_values():
    model = Linear(-1, 1.4, [[1], [-2], [0.5]], [0.5, 1, 2], 0.1)
    samples = model.simulate(500, 6)
    samples[np.random.default_rng(0).random(samples.shape) < 0.4] = np.nan
    samples[100:200] = np.nan
    found = filter_for(model).process(samples).loglik
    assert abs(np.cumsum(found - model.kalman(samples)[0])).max() < 1e-3
    assert not found[100:200].any()
    with pytest.raises(BadInput, match="3 values"):
        filter_for(model).process([1.0, 2.0])


@pytest.mark.parametrize(
    ("drift", "diffusion", "density"),
    [
        ("-2*(x - 1e5)", 0.02, lambda x: np.exp(-((x - 1e5) ** 2) / 2e-4)),
        ("x - x^3", 0.5, lambda x: np.exp(4 * x**2 - 2 * x**4)),
        ("3 - x", "sqrt(2*x)", lambda x: x**2 * np.exp(-x)),
        ("-tanh(x)", 1, lambda x: np.cosh(x) ** -2),
    ],
)
def test_the_domain_and_the_prior_choose_themselves(drift, diffusion, density):
    zakai = ZakaiFilter(Hypothesis(drift=drift, diffusion=diffusion, observe="x", noise=1), 0.01)
    expected = density(zakai.points[0])
    assert abs(zakai.density - expected / expected.sum()).sum() < 0.03
    assert zakai.density[[0, -1]].max() < 1e-3
    assert np.mean(zakai.density > 1e-9) > 0.9


def test_the_prior_of_a_coupled_nonlinear_model():
    drift = ["x1 - x1^3 + 0.5*(x2 - x1)", "0.5*(x1 - x2) - x2"]
    zakai = ZakaiFilter(Hypothesis(drift=drift, diffusion=1, observe="x1", noise=1), 0.01)
    x1, x2 = np.meshgrid(*zakai.points, indexing="ij")
    expected = np.exp(x1**2 - x1**4 / 2 - (x1 - x2) ** 2 / 2 - x2**2)
    assert abs(zakai.density - expected / expected.sum()).sum() < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("model", [PLAIN, COUPLED], ids=["1", "2"])
def test_wild_samples_leave_it_finite_and_it_recovers(model, solver):
    samples = model.simulate(12, 7)
    samples[2:7, 0] = [1e308, -1e308, 1e6, 40, -40]
    zakai = filter_for(model, {"grid": 25}, solver=solver)
    filtered = zakai.process(samples, mean=True)
    assert all(np.isfinite(column).all() for column in filtered)
    assert filtered.loglik[-1] > -10
    assert zakai.density.sum() == pytest.approx(1)


def test_a_million_steps_change_nothing():
    samples = PLAIN.simulate(1_000, 8)
    loglik = filter_for(PLAIN, {"grid": 41}).process(np.tile(samples, (1_000, 1))).loglik
    np.testing.assert_allclose(loglik[-1_000:], loglik[1_000:2_000], rtol=1e-12)
    assert np.isfinite(loglik).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_threads_share_a_model_without_disturbing_each_other(solver):
    zakai = filter_for(COUPLED, {"grid": 25}, solver=solver)
    paths = COUPLED.paths(15, 9, 4)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda y: zakai.fresh().process(y).loglik, paths))
    np.testing.assert_array_equal(together, [zakai.fresh().process(y).loglik for y in paths])


def test_a_density_saved_on_another_grid_is_carried_over():
    samples = PLAIN.simulate(30, 10)
    old, new = filter_for(PLAIN, {"grid": 201, "domain": (-7, 6)}), filter_for(PLAIN)
    old.process(samples[:20])
    new.restore(old.save())
    expected = old.process(samples[20:]).loglik
    np.testing.assert_allclose(new.process(samples[20:]).loglik, expected, atol=0.003)
