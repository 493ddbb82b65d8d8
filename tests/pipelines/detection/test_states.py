"""Every method: cut anywhere, batched, restored, and given states and samples that don't fit."""

import pickle
from contextlib import suppress
from functools import cache
from itertools import pairwise, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sigstream_pipelines import BadInput, Block, Pipeline
from sigstream_pipelines.detection import Hypothesis, ZakaiFilter
from support.noises import noise
from support.stages import joined, run

LINE = {"drift": "-x", "diffusion": 4, "observe": "x", "noise": 1, "grid": 31}
PLANE = LINE | {"drift": ["-x1", "-x2"], "observe": "x1 + x2", "grid": 11}
PAIR = {"dt": 0.1, "h1": LINE, "h2": {"observe": 0, "noise": 1}}
LAWS = {"h1": {"mean": [0], "weights": [[0.5, 0]], "scale": [[9]]}}
LAWS |= {"h2": {"mean": [0], "scale": [[1]]}, "channels": [0]}
TABLES = {
    "line": PAIR,
    "plane": PAIR | {"h1": PLANE},
    "stateless": PAIR | {"h1": {"observe": 0, "noise": 3}},
    "quadratic": PAIR | {"method": "quadratic", "window": 7},
    "autoregression": PAIR | {"method": "autoregression", "autoregression": LAWS},
    "anomaly": {"method": "anomaly", "false_alarm_interval": 1e6},
    "baseline": {"method": "baseline", "learn": 200, "false_alarm_interval": 1e7},
}
every = pytest.mark.parametrize("name", TABLES)


@cache
def undisturbed(name):
    values = noise("Gaussian", 600) * np.repeat([1, 1, 1, 1, 9, 1], 100)
    values[[5, 199, 333]] = np.nan
    pipeline = Pipeline([{"type": "detect", "trace": True} | TABLES[name]])
    block = Block.of(values, rate=1 / 3_600)
    return pipeline, block, run(pipeline, block)


def state_of(name):
    pipeline, block, _ = undisturbed(name)
    stream = pipeline.start()
    stream.process(block[:300])
    return stream.save()


def plain(events):
    return repr([{k: np.asarray(v).tolist() for k, v in e.fields.items()} for e in events])


@every
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 600), max_size=6))
def test_cuts_restarts_and_batches_change_nothing(name, cuts):
    pipeline, block, whole = undisturbed(name)
    pieces = run(pipeline, block, cuts, restart=True)
    decisions = [[e for e in events if e.kind == "decision"] for events in (whole, pieces)]
    assert decisions[0]
    assert plain(decisions[0]) == plain(decisions[1])
    for field in ("llr", "x"):
        np.testing.assert_array_equal(joined(pieces, "trace", field), joined(whole, "trace", field))
    ends, singly = [*sorted(cuts), 600], pipeline.start()
    expected = [plain(singly.process(block[start:end])) for start, end in pairwise((0, *ends))]
    assert [*map(plain, pipeline.start().process_each(block, ends))] == expected


def test_the_state_of_another_model_or_size_is_refused():
    states = {name: state_of(name) for name in TABLES}
    for mine, other in permutations(TABLES, 2):
        with pytest.raises(BadInput, match="the state is of"):
            undisturbed(mine)[0].start(states[other])
    for name in ("anomaly", "baseline"):
        with pytest.raises(BadInput, match="another size"):
            Pipeline([{"type": "detect"} | TABLES[name]], ["a", "b"]).start(states[name])
    with pytest.raises(BadInput, match="longer `window`"):
        Pipeline([{"type": "detect"} | TABLES["quadratic"] | {"window": 3}]).start(
            states["quadratic"]
        )
    far = ZakaiFilter(Hypothesis(**LINE | {"drift": "100 - x"}), 0.1)
    with pytest.raises(BadInput, match="outside this one's domain"):
        far.restore(states["line"]["stages"][0]["h1"])


def array_places(state):
    for key, value in state.items():
        if isinstance(value, dict):
            yield from array_places(value)
        elif isinstance(value, np.ndarray):
            yield state, key


@every
@settings(max_examples=25)
@given(st.data())
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_state_is_refused_or_runs_within_bounds(name, data):
    (pipeline, block, _), state = undisturbed(name), state_of(name)
    holder, key = data.draw(st.sampled_from([*array_places(state["stages"][0])]))
    shape = data.draw(st.just(holder[key].shape) | array_shapes(min_dims=0, min_side=0))
    holder[key] = np.full(shape, data.draw(st.sampled_from([0, -1, 255, 1e15, np.nan])))
    with suppress(BadInput):
        assert len(pipeline.start(state).process(block[300:])[0].fields["llr"]) == 300


@every
@settings(max_examples=25)
@given(st.data())
def test_any_samples_are_refused_or_give_a_finite_statistic(name, data):
    shape = data.draw(st.tuples(st.integers(1, 300), st.sampled_from([1, 1, 1, 0, 2])))
    values = data.draw(
        arrays(float, shape, elements=st.floats(allow_infinity=False) | st.just(np.nan))
    )
    t = data.draw(arrays(float, shape[0], elements=st.floats(-1e300, 1e300)))
    stream = undisturbed(name)[0].start(data.draw(st.sampled_from([None, state_of(name)])))
    if shape[1] == 1:
        assert np.isfinite(stream.process(Block(values, t))[0].fields["llr"]).all()
    else:
        with pytest.raises(BadInput, match="should have 1 values"):
            stream.process(Block(values, t))


@every
def test_a_config_can_go_to_another_process(name):
    step = Pipeline([{"type": "detect"} | TABLES[name]]).steps[0]
    assert pickle.loads(pickle.dumps(step.config)).signals(step.context) == {"detect": ("llr",)}
