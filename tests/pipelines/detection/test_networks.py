import numpy as np
import pytest

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection.networks import training
from sigstream_pipelines.detection.networks.layers import TrainedNetwork
from support.diffusions import Linear
from support.stages import run

ONE = Linear([[-1, 2], [-2, -1]], [1, 2], [[1, 0], [1, 1]], [0.5, 1], 0.1, mean=1e6)
TWO = Linear(-3, 2, [[1], [-1]], [0.7, 1], 0.1, mean=1e6 + 0.5)


def quadratic(window):
    table = {"type": "detect", "dt": 0.1, "h1": ONE.table(), "h2": TWO.table(), "trace": True}
    return Pipeline([table | {"method": "quadratic", "window": window}], ["a", "b"])


@pytest.mark.parametrize("missing", [0, 0.3, 1])
def test_the_quadratic_network_gives_the_exact_ratio(missing):
    samples = ONE.simulate(24, 0)
    samples[np.random.default_rng(1).random(samples.shape) < missing] = np.nan
    llr = run(quadratic(24), Block.of(samples))[0].fields["llr"]
    assert not llr[:-1].any()
    assert llr[-1] == pytest.approx((ONE.kalman(samples)[0] - TWO.kalman(samples)[0]).sum())


def test_wild_samples_leave_the_quadratic_network_finite():
    samples = np.array([[1e308, -1e308], [0, 1e308]])
    assert np.isfinite(run(quadratic(2), Block.of(samples))[0].fields["llr"]).all()


def test_back_propagation_matches_finite_differences():
    random = np.random.default_rng(0)
    layers = training.Layers(*(random.standard_normal(shape) for shape in ((3, 4), 3, 3, 1)))
    windows, is_h1 = random.standard_normal((10, 4)), np.arange(10) % 2.0
    for layer, slope in zip(layers, training.gradient(layers, windows, is_h1), strict=True):
        for index in np.ndindex(layer.shape):
            before = training.loss(layers, windows, is_h1)
            layer[index] += 1e-7
            change = training.loss(layers, windows, is_h1) - before
            assert change / 1e-7 == pytest.approx(slope[index], abs=1e-6)


def test_the_trained_network_nears_the_optimal_error_even_on_a_large_offset():
    random = np.random.default_rng(0)

    def draw(spread, shape):
        return 1e5 + spread * random.standard_normal(shape)

    network = TrainedNetwork(**training.train(draw(2, (8_000, 1)), draw(1, (8_000, 1)), window=4))
    windows = np.concatenate((draw(2, (2_000, 4)), draw(1, (2_000, 4))))
    is_h1 = np.arange(4_000) < 2_000
    exact = (3 / 8 * (windows - 1e5) ** 2 - np.log(2)).sum(axis=1)
    learned = np.array([network(window) for window in windows])
    assert np.mean((learned > 0) != is_h1) < np.mean((exact > 0) != is_h1) + 0.015
    assert network(np.array([1, np.nan, 1, 1])) == 0
