"""Every filter against the weighted normal equations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream_pipelines import BadInput, ConfigError
from sigstream_pipelines.echo import FsuFilter, Ftf, Rls, SuRls
from sigstream_pipelines.echo.fsu.filter import _run
from sigstream_pipelines.echo.fsu.single import SingleFilter

ALGORITHMS = ["fsu-rls", "fsu-ftf"]
PRIOR = 0.5


def signals(taps, length, dtype=float):
    """Coloured noise, and a noisy echo of it."""
    rng = np.random.default_rng(taps)

    def noise(count):
        real = rng.standard_normal(count)
        return real + 1j * rng.standard_normal(count) if dtype is complex else real

    x = np.convolve(noise(length), [1, 0.8, 0.3])[:length]
    return x, np.convolve(x, noise(taps))[:length] + 0.1 * noise(length)


def normal_equations(x, d, taps, forgetting):
    rows = np.array([np.r_[np.zeros(k), x][: len(x)] for k in range(taps)]).T
    weighted = rows.conj().T * forgetting ** np.arange(len(x))[::-1]
    prior = np.diag(PRIOR * forgetting ** (len(x) + taps - np.arange(taps)))
    return np.linalg.solve(weighted @ rows + prior, weighted @ d)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("taps", "block"),
    [(31, 8), (1, 1), (7, 1), (5, 16), (64, 4), (100, 2), (63, 32), (300, 64), (511, 256)],
)
def test_fsu_solves_the_normal_equations_across_rebuilds(algorithm, taps, block):
    memory = 3 * max(taps, block) + 30
    x, d = signals(taps, 9 * memory // block * block)
    fsu = FsuFilter(taps, block=block, forgetting=1 - 1 / memory, prior=PRIOR, algorithm=algorithm)
    fsu.process(x, d)
    assert fsu.rebuilds == 2
    assert_close(fsu.weights, normal_equations(x, d, taps, 1 - 1 / memory))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("taps", "block"), [(300, 16), (511, 256)])
def test_in_single_precision_it_solves_them_to_four_places(algorithm, taps, block):
    forgetting = 1 - 1 / (3 * taps)
    x, d = signals(taps, 27 * taps // block * block)
    core = SingleFilter(taps, block, forgetting, PRIOR, algorithm)
    _run(core, x, d, *np.empty((2, len(x))))
    assert core.rebuilds in (2, 3)  # The start is ill conditioned, and may call for one more.
    np.testing.assert_allclose(
        -core.weights[0], normal_equations(x, d, taps, forgetting), atol=1e-4
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_without_forgetting_it_is_ridge_regression(algorithm):
    x, d = signals(31, 800)
    fsu = FsuFilter(31, block=8, forgetting=1, prior=PRIOR, algorithm=algorithm)
    fsu.process(x, d)
    assert_close(fsu.weights, normal_equations(x, d, 31, 1.0))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_it_stays_exact_through_a_silence_longer_than_itself(algorithm):
    x, d = signals(31, 1200)
    x[300:900] = 0.0
    fsu = FsuFilter(31, block=8, forgetting=0.996, prior=PRIOR, algorithm=algorithm)
    assert_close(fsu.process(x, d).sample, Rls(31, 0.996, PRIOR).process(x, d))
    assert fsu.rebuilds == 1
    assert_close(fsu.weights, normal_equations(x, d, 31, 0.996))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("reference", [Rls, SuRls, Ftf])
def test_references_solve_the_normal_equations(reference, dtype):
    x, d = signals(15, 240, dtype)
    plain = reference(15, 0.99, PRIOR)
    for start in range(0, 240, 8):
        plain.process(x[start : start + 8], d[start : start + 8])
    assert_close(plain.weights, normal_equations(x, d, 15, 0.99))


@pytest.mark.parametrize(
    ("algorithm", "dtype"), [("fsu-rls", float), ("fsu-ftf", float), ("fsu-rls", complex)]
)
def test_errors_are_those_of_su_rls_and_of_rls(algorithm, dtype):
    x, d = signals(31, 1280, dtype)
    fsu = FsuFilter(31, block=16, forgetting=0.99, prior=PRIOR, algorithm=algorithm, dtype=dtype)
    errors = fsu.process(x, d)
    blocks = SuRls(31, 0.99, PRIOR)
    by_block = [
        blocks.process(*pair) for pair in zip(*np.reshape((x, d), (2, -1, 16)), strict=True)
    ]
    assert fsu.rebuilds == 3
    assert_close(errors.block, np.concatenate(by_block))
    assert_close(errors.sample, Rls(31, 0.99, PRIOR).process(x, d))
    assert_close(fsu.weights, normal_equations(x, d, 31, 0.99))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@given(cuts=st.lists(st.integers(0, 400), max_size=6))
def test_pieces_of_any_length_give_the_same_errors(algorithm, cuts):
    x, d = signals(20, 400)
    whole, cut = (FsuFilter(20, block=16, algorithm=algorithm) for _ in range(2))
    pieces = [cut.process(*piece) for piece in np.split(np.array((x, d)), sorted(cuts), axis=1)]
    np.testing.assert_array_equal(np.hstack(pieces), whole.process(x, d))


@pytest.mark.parametrize(
    ("algorithm", "dtype"), [("fsu-rls", float), ("fsu-ftf", float), ("fsu-rls", complex)]
)
def test_tones_silence_and_level_jumps_leave_it_working(algorithm, dtype):
    noise, _ = signals(31, 3200, dtype)
    tone = np.sin(0.3 * np.arange(8000))
    x = np.concatenate(
        (noise, tone, np.zeros(8000), 1e4 * noise, np.ones(8000), 1e-2 * noise, noise)
    )
    path = 0.8 ** np.arange(31)
    fsu = FsuFilter(31, block=16, forgetting=0.99, algorithm=algorithm, dtype=dtype)
    errors = fsu.process(x, np.convolve(x, path)[: len(x)])
    assert np.isfinite(errors).all()
    np.testing.assert_allclose(fsu.weights, path, atol=1e-6)


@pytest.mark.parametrize(
    "wrong",
    [{"taps": 0}, {"block": 100}, {"forgetting": 0.5}, {"prior": 0}, {"algorithm": "lms"}],
    ids=lambda wrong: next(iter(wrong)),
)
def test_a_wrong_setting_is_named(wrong):
    with pytest.raises(ConfigError) as caught:
        FsuFilter(**{"taps": 64} | wrong)
    assert [caught.value.key] == list(wrong)


@pytest.mark.parametrize(
    ("x", "d", "cause"),
    [([1, 2], [1], "one length"), ([1j], [1], "dtype=complex"), ([np.nan], [1], "numbers")],
)
def test_unusable_samples_are_refused(x, d, cause):
    with pytest.raises(BadInput, match=cause):
        FsuFilter(8).process(x, d)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    ("x_unit", "d_unit"), [(1e30, 1.0), (1e-30, 1.0), (1.0, 1e60), (1e20, 1e-20)]
)
def test_the_weights_do_not_depend_on_the_units(algorithm, x_unit, d_unit):
    x, d = signals(31, 1280)
    fsu = FsuFilter(31, block=16, forgetting=0.99, prior=PRIOR * x_unit**2, algorithm=algorithm)
    fsu.process(x * x_unit, d * d_unit)
    assert_close(fsu.weights * x_unit / d_unit, normal_equations(x, d, 31, 0.99))
