import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream_pipelines import BadInput, Block, Context
from sigstream_pipelines.level import LevelConfig


def new_level(channels=1):
    return LevelConfig(frame_ms=10).create(Context(tuple("abc"[:channels])))


def levels(outputs):
    return np.concatenate([out.signals["level"].values for out in outputs if out.signals])


@pytest.mark.parametrize(("dtype", "scale"), [("int16", 2**15), ("int24", 2**23), ("float32", 1)])
def test_a_full_scale_sine_reads_minus_three_decibels(dtype, scale):
    sine = scale * np.sin(2 * np.pi * 400 * np.arange(1600) / 16_000)
    frames = new_level().process(Block.of(sine, rate=16_000, dtype=dtype)).signals["level"]
    np.testing.assert_allclose(frames.values, 10 * np.log10(0.5))
    np.testing.assert_allclose(frames.t, np.arange(10) * 0.01)


def test_silence_reads_the_floor_and_missing_audio_stays_missing():
    audio = np.r_[np.zeros(80), np.full(80, np.nan), np.full(40, np.nan), np.full(40, 0.1)]
    found = levels([new_level().process(Block.of(audio, rate=8000))])
    np.testing.assert_allclose(found[:, 0], [-100, np.nan, -20])


@given(st.integers(1, 499))
def test_cutting_and_restoring_change_no_bit(cut):
    block = Block.of(np.random.default_rng(1).normal(size=(500, 2)), rate=8000)
    whole, first, second = new_level(2), new_level(2), new_level(2)
    expected = levels([whole.process(block), whole.flush()])
    start = first.process(block[:cut])
    second.restore(first.save())
    assert len(expected) == 7
    assert np.array_equal(levels([start, second.process(block[cut:]), second.flush()]), expected)


def test_the_rate_must_be_known_and_steady():
    level = new_level()
    with pytest.raises(BadInput, match="add `rate`"):
        level.process(Block.of([0.0]))
    level.process(Block.of([0.0], rate=8000))
    with pytest.raises(BadInput, match="from 8000 to 16000"):
        level.process(Block.of([0.0], rate=16_000))
