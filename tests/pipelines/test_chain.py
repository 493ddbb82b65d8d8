"""Stages joined: batches of messages, columns that one stage asks for, and learning again."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream_pipelines import (
    BadInput,
    Block,
    ChainBroken,
    ConfigError,
    Event,
    Output,
    Pipeline,
    Stage,
    StageConfig,
    chain,
)


class SpyConfig(StageConfig):
    extra: tuple[str, ...] = ()
    far_channels: int = 1
    learner: bool = False

    extra_fields = property(lambda self: self.extra)
    first_field_columns = property(lambda self: self.far_channels)
    learns = property(lambda self: self.learner)

    def signals(self, context):
        return {"spy": context.names}

    def create(self, context):
        return Spy(context.names)


class Spy(Stage):
    def __init__(self, names):
        self.names, self.lessons = names, 0

    def process(self, block):
        if (block.values < 0).any():
            raise BadInput("negative")
        return Output(
            events=[Event("seen", {"names": self.names, "row": block.values[0].tolist()})]
        )

    def relearn(self):
        self.lessons += 1

    def save(self):
        return {"lessons": self.lessons}

    def restore(self, state):
        self.lessons = state["lessons"]


@pytest.fixture
def spies(monkeypatch):
    monkeypatch.setattr(chain, "configure", lambda table: SpyConfig(**table["keys"]))

    def make(fields, *tables):
        return Pipeline([{"type": "spy", "keys": {"source": "input", **t}} for t in tables], fields)

    return make


def seen(pipeline, row):
    return [tuple(event.fields.values()) for event in pipeline.start().process(Block.of([row]))]


def test_an_extra_field_reaches_only_the_stage_that_asks(spies):
    pipeline = spies(["lat", "lon"], {"extra": ["acc"]}, {})
    assert pipeline.fields == ("lat", "lon", "acc")
    assert seen(pipeline, [1, 2, 3]) == [(("lat", "lon"), [1, 2, 3]), (("lat", "lon"), [1, 2])]
    with pytest.raises(ChainBroken, match="1 columns"):
        seen(pipeline, [1])


def test_an_extra_field_may_also_be_listed(spies):
    assert seen(spies(["acc", "x"], {"extra": ["acc"]}), [1, 2]) == [(("x",), [2, 1])]
    with pytest.raises(ConfigError, match="the only field"):
        spies(["acc"], {"extra": ["acc"]})
    with pytest.raises(ConfigError, match=r"stages\[1\].source: only the input has 'acc'"):
        spies(["x"], {}, {"extra": ["acc"], "source": "spy"})


def test_a_second_loudspeaker_reaches_only_the_stage_that_asks(spies):
    pipeline = spies(["far", "mic"], {"far_channels": 2}, {})
    assert [row for _, row in seen(pipeline, [1, 2, 3])] == [[1, 2, 3], [1, 3]]


def test_only_stages_that_learn_start_again(spies):
    pipeline = spies(["x"], {}, {"learner": True})
    running = pipeline.start()
    running.relearn()
    assert running.save() == {"stages": [{"lessons": 0}, {"lessons": 1}]}
    assert pipeline.learns
    assert not spies(["x"], {}).learns


def test_a_refusal_within_a_batch_breaks_the_chain(spies):
    with pytest.raises(ChainBroken, match="negative"):
        spies(["x"], {}).start().process_each(Block.of([1, -1]), [1, 2])


@given(st.lists(st.integers(0, 40), min_size=1, max_size=12))
def test_a_batch_gives_the_events_of_one_call_each(lengths):
    stages = [
        {"type": "level", "frame_ms": 16},
        {"type": "kalman", "model": "level", "process_std": 1, "measurement_std": 2},
        {"type": "kalman", "F": 1, "H": 1, "Q": 1, "R": 3},
    ]
    ends = np.cumsum(lengths).tolist()
    block = Block.of(np.random.default_rng(0).normal(size=ends[-1]), rate=1000)
    singly, together = Pipeline(stages).start(), Pipeline(stages).start()
    expected = [singly.process(block[start:end]) for start, end in pairwise((0, *ends))]
    found = together.process_each(block, ends)
    np.testing.assert_equal(
        [[(e.kind, e.fields) for e in events] for events in found],
        [[(e.kind, e.fields) for e in events] for events in expected],
    )
    np.testing.assert_equal(together.save(), singly.save())


@pytest.mark.parametrize("ends", [[], [1], [3], [2, 1, 2], [-1, 2]])
def test_a_batchs_ends_must_fit_its_block(ends):
    with pytest.raises(BadInput, match="must rise to the block's length, 2"):
        Pipeline([{"type": "level"}]).start().process_each(Block.of([1, 2], rate=1), ends)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"values": [1, 2, 3], "t": [0, 1]}, "2 timestamps for 3 samples"),
        ({"values": np.ones((2, 2, 2))}, r"shapes are \(2, 2, 2\)"),
        ({"values": [1, 2], "t": [[0], [1]]}, r"and \(2, 1\)"),
        ({"values": [1], "dtype": "int61"}, "did you mean 'int16'"),
    ],
)
def test_a_block_must_fit_together(arguments, cause):
    with pytest.raises(BadInput, match=cause):
        Block.of(**arguments)


def test_a_state_must_be_of_the_same_pipeline():
    level = {"type": "level"}
    state = Pipeline([level]).start().save()
    with pytest.raises(BadInput, match="1 stages, not 2"):
        Pipeline([level, level]).start(state)
    with pytest.raises(BadInput, match="other channels"):
        Pipeline([level], ["left", "right"]).start(state)
