import json

import numpy as np
import pytest

from sigstream_pipelines import BadInput, Block, Pipeline
from sigstream_pipelines.detection import Hypothesis, ZakaiFilter, fit_table
from sigstream_pipelines.detection.fitting.likelihood import curved_loglik, linear_loglik
from sigstream_pipelines.detection.fitting.tables import deserved_scale, fit_hypothesis
from support.diffusions import PULSE, SHIP, Linear, quadrature, radar_returns
from support.stages import joined, run

NAMES = ("worn", "sound")
WANDERING = Linear(-1, 1.4, 1, 0.7, 0.1, mean=500)
RINGING = Linear([[-1, -4], [4, -1]], 2**0.5, [[1, 0]], 0.5, 0.1)
MIXED = Linear(np.diag([-1, -5]), [1.4, 3], [[1, 0.3], [0.2, 1], [1, 1]], 0.5, 0.1)


def white(count, seed, channels=1):
    return np.random.default_rng(seed).normal(500, 1.2, (count, channels))


def shortfall(fitted, true, dt, samples):
    """The log-likelihood a sample that the fitted model loses, on samples that it has not seen."""
    found, best = (ZakaiFilter(Hypothesis(**h), dt).process(samples).loglik for h in (fitted, true))
    return (best - found).mean()


def test_the_quick_likelihood_is_kalmans():
    model = Linear(RINGING.A, RINGING.g, MIXED.C, [0.5, 1, 2], 0.1)
    samples = model.simulate(100, 0)
    samples[40:50, 1:] = np.nan
    found = linear_loglik(samples, model.F, model.C, model.noise)
    np.testing.assert_allclose(found, model.kalman(samples)[0], atol=1e-12)


def test_the_curved_likelihood_is_dense_quadratures():
    samples, x = radar_returns("ship", 200, 0)[0], np.linspace(-6, 6, 255)
    found = curved_loglik(samples, x, 0.05, np.exp(x / 2), np.full(len(x), 0.3))
    exact = quadrature(Linear(-50, 5, 1, 1, PULSE), np.exp, lambda x: 0.3, samples)
    np.testing.assert_allclose(found, exact, atol=1e-6)


@pytest.mark.parametrize("model", [WANDERING, RINGING, MIXED])
def test_linear_models_are_recovered(model):
    fitted = fit_hypothesis(model.simulate(4_000, 1), 0.1, gaussian=True)
    assert Hypothesis(**fitted).equations.states == len(model.A)
    assert shortfall(fitted, model.table(), 0.1, model.simulate(2_000, 2)) < 0.001 * (
        model.C.size + 2
    )


def test_the_ships_skew_is_recovered():
    fitted = fit_hypothesis(radar_returns("ship", 2_500, 1).T, PULSE, gaussian=False)
    assert shortfall(fitted, SHIP, PULSE, radar_returns("ship", 5_000, 2)[0]) < 0.005


@pytest.mark.parametrize("method", ["zakai", "quadratic", "network"])
def test_the_table_is_plain_and_decides_new_samples(method):
    kept = np.r_[0:600, 900:2_000]
    worn = Block.of(WANDERING.simulate(2_000, 3)[kept], t=0.1 * kept)
    table = fit_table(worn, Block.of(white(2_000, 4), rate=10), NAMES, method)
    assert json.loads(json.dumps(table)) == table
    assert table["dt"] == 0.1
    for name, samples in zip(NAMES, (WANDERING.simulate(5_000, 5), white(5_000, 6)), strict=True):
        said = joined(run(Pipeline([table]), Block.of(samples)), "decision", "decision")
        assert len(said) > 40
        assert np.mean(said == name) > 0.97


def test_evidence_that_is_counted_eight_times_is_scaled_down_about_as_much():
    honest = np.random.default_rng(0).normal(0.125, 0.5, 20_000)
    assert deserved_scale(honest) >= 0.8
    assert 0.08 < deserved_scale(np.repeat(honest, 8)) < 0.15


@pytest.mark.parametrize(
    ("second", "method", "message"),
    [
        (Block.of(white(500, 1)), "quadratic", "can't be told apart"),
        (Block.of(white(20, 1)), "zakai", "'sound' has 20 complete samples"),
        (Block.of(np.full(500, np.nan)), "zakai", "0 complete samples"),
        (Block.of(np.full(500, 0.1)), "zakai", "never changes"),
        (Block.of(white(500, 1) * 1e200), "zakai", "beyond 1e30"),
        (Block.of(white(500, 1, channels=2)), "zakai", "numbers of channels"),
        (Block.of(white(500, 1), rate=2), "zakai", "one rate"),
        (Block.of(white(500, 1), t=np.zeros(500)), "zakai", "never advance"),
        (Block.of(white(500, 1)), "network", "record for longer"),
        (Block.of(white(500, 1)), "netwrok", "did you mean 'network'"),
    ],
)
def test_recordings_that_cannot_support_a_fit(second, method, message):
    with pytest.raises(BadInput, match=message):
        fit_table(Block.of(white(500, 0)), second, NAMES, method)
