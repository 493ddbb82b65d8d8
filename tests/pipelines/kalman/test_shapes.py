"""No call with arrays that don't fit may reach a kernel. Also run it with NUMBA_BOUNDSCHECK=1."""

from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes

from sigstream_pipelines import BadInput, ConfigError
from sigstream_pipelines.kalman import KalmanFilter, Model, emulate, smooth
from sigstream_pipelines.smoothing import ReciprocalModel, smooth_circulant, smooth_cyclic

LAYOUTS = [np.array, np.asfortranarray, np.float32, np.int16, lambda a: np.broadcast_to(a, a.shape)]
MODELS = [
    Model(1, 1, 1, 1),
    Model(np.eye(2), [1, 1], 1, 1, P0=1),
    Model(0.5 * np.eye(3), np.eye(2, 3), [1, 0, 1], [1, 0]),
    Model.kinematic([[0, 1], [0, 1]], 1),
]
models = st.sampled_from(MODELS)


@st.composite
def arrays(draw):
    """Small ones of any shape, type and layout, which are often square or of the right width."""
    shape = draw(array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3))
    values = np.random.default_rng(0).integers(1, 40, shape) * 1.0
    if len(shape) > 1 and shape[-1] == shape[-2]:
        values = values * np.eye(shape[-1])
    return draw(st.sampled_from(LAYOUTS))(np.asarray(values))


parts = st.dictionaries(
    st.sampled_from(["F", "H", "Q", "R", "state_offset", "measurement_offset"]),
    arrays(),
    max_size=1,
)


@settings(max_examples=300)
@given(models, arrays(), st.none() | arrays(), parts)
def test_samples_of_any_shape_are_refused_or_read_as_their_plain_copies(model, y, t, varying):
    calls = [
        lambda y, t, **more: KalmanFilter(model, gate=2).filter(y, t, **more),
        lambda y, t, **more: KalmanFilter(model).step(y, t, **more),
        lambda y, t, **more: smooth(model, y, t, **more),
        lambda y, t, **_: emulate(model, y, t),
    ]
    for call in calls:
        try:
            found = call(y, t, **varying)
        except (BadInput, ConfigError):
            continue
        lists = {key: value.tolist() for key, value in varying.items()}
        assert found.x.shape[-1] == model.states
        np.testing.assert_array_equal(found.x, call(y.tolist(), t, **lists).x)


@settings(max_examples=200)
@given(models, models, st.data())
def test_a_damaged_or_foreign_state_is_refused_whole_or_goes_on(saver, model, draws):
    stream, y = (
        KalmanFilter(saver, gate=3),
        np.repeat([[1.0], [1], [1], [1], [99], [99]], 2, axis=1),
    )
    stream.filter(y[:, : saver.measurements], [0, 1, 2, 3, 4, 2])
    state, target = stream.save(), KalmanFilter(model, gate=3)
    key = draws.draw(st.sampled_from(["triangle", "anchor", "books", "streaks", "form", "model"]))
    state[key] = draws.draw(arrays() | st.just(state[key]))
    before = target.save()
    try:
        target.restore(state)
    except BadInput:
        np.testing.assert_equal(target.save(), before)
    else:
        assert (saver.states, saver.measurements) == (model.states, model.measurements)
        assert target.filter(y[:, : model.measurements], range(9, 15)).x.shape == (6, model.states)


@settings(max_examples=200)
@given(st.sampled_from(["M0", "Mplus", "H", "R"]), arrays(), arrays(), st.integers(1, 2))
def test_a_ring_of_any_shape_is_refused_or_solved(key, part, y, states):
    usual = {"M0": 200 * np.eye(states), "Mplus": 1, "H": np.ones(states), "R": 1}
    for solve in smooth_cyclic, smooth_circulant:
        with suppress(BadInput, ConfigError):
            model = ReciprocalModel(**usual | {key: part})
            found = solve(model, y).x
            assert found.shape == (len(y), model.states)
            assert np.isfinite(found).all()
