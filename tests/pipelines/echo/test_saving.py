"""Saved states: of this release and the last, of other sizes, and damaged."""

from functools import reduce
from operator import getitem
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream.streams.state_codec import pack_state, unpack_state
from sigstream_pipelines import BadInput, Block, ConfigError, Pipeline
from sigstream_pipelines.echo import EchoCanceller, FsuFilter
from support.echo import RATE, decibels, heard, hiss, speech
from support.stages import joined

SMALL = {"rate": 4_000, "tail_ms": 64}


def stored(state):
    return unpack_state(pack_state(state))


def test_a_stream_saved_by_release_0_1_keeps_its_path_its_delay_and_its_held_samples():
    """That release's `Chain.save()` after the first 16,050 of these samples."""
    far = hiss(17_000, 0.1)
    mic = 0.5 * np.roll(far, 1200) - 0.2 * np.roll(far, 1290) + hiss(len(far), 1e-4, seed=1)
    state = unpack_state((Path(__file__).parent / "release-0.1.state").read_bytes())
    for suppress in (False, True):
        chain = Pipeline([{"type": "echo", "tail_ms": 64, "suppress": suppress}]).start(state)
        events = chain.process(Block.of(np.c_[far, mic][16_050:], rate=4_000)) + chain.flush()
        cleaned = joined(events, "audio", "samples")
        assert len(cleaned) == 17_000 - (16_050 // 64 - 1) * 64
        assert events[0].fields["delay_ms"] == pytest.approx(300, abs=0.5)
        assert decibels(mic[-len(cleaned) :], cleaned, 0, 0.1, 4_000) > 40


def test_a_state_of_doubles_goes_on_in_singles():
    """The canceller's own `save()` after the same samples, when its filters were doubles."""
    far = hiss(17_000, 0.1)
    mic = 0.5 * np.roll(far, 1200) - 0.2 * np.roll(far, 1290) + hiss(len(far), 1e-4, seed=1)
    canceller = EchoCanceller(**SMALL, max_delay_ms=400, suppress=False)
    canceller.restore(unpack_state((Path(__file__).parent / "doubles.state").read_bytes()))
    cleaned = np.r_[canceller.process(far[16_050:], mic[16_050:]), canceller.flush()]
    assert canceller.delay_ms == pytest.approx(300, abs=0.5)
    assert decibels(mic[-len(cleaned) :], cleaned, 0, 0.1, 4_000) > 40


@pytest.mark.parametrize("keys", [{"far_channels": 2, "lookahead_ms": 90}, {"denoise": True}])
def test_a_restored_canceller_gives_the_same_bits(keys):
    left, right = speech("far", 3), speech("far", 3) + 0.3 * speech("near", 3)
    far, mic = np.c_[left, right], heard(left + right, delay_ms=70) * np.repeat([1, 1, 0.1], RATE)
    whole, pieces, state = EchoCanceller(RATE, **keys).process(far, mic), [], None
    for start in range(0, len(mic), 3_333):
        canceller = EchoCanceller(RATE, **keys)
        if state:
            canceller.restore(state)
        pieces.append(canceller.process(far[start : start + 3_333], mic[start : start + 3_333]))
        state = stored(canceller.save())
    np.testing.assert_array_equal(np.concatenate(pieces), whole)


def test_the_loading_for_a_tone_is_the_same_after_a_restore():
    """With a tail that leaves lanes over, whose contents are not saved."""
    far = np.sin(np.arange(12_000))
    first, second = (EchoCanceller(4_000, tail_ms=150, suppress=False) for _ in range(2))
    first.process(far[:7_000], far[:7_000] / 2)
    second.restore(stored(first.save()))
    for canceller in (first, second):
        canceller.process(far[7_000:], far[7_000:] / 2)
    assert second.rebuilds > 0
    assert pack_state(first.save()) == pack_state(second.save())


@pytest.mark.parametrize(
    "other",
    [
        {"rate": 4_100},
        {"tail_ms": 65},
        {"far_channels": 2},
        {"lookahead_ms": 5},
        {"max_delay_ms": 9},
    ],
)
def test_a_canceller_refuses_the_state_of_another_size_and_stays_as_it_was(other):
    canceller = EchoCanceller(**SMALL)
    canceller.process(hiss(999, 0.1), hiss(999, 0.1, seed=1))
    before = pack_state(canceller.save())
    with pytest.raises(BadInput, match="other settings"):
        canceller.restore(EchoCanceller(**SMALL | other).save())
    assert pack_state(canceller.save()) == before


@pytest.mark.parametrize("keys", [{}, {"algorithm": "fsu-ftf"}, {"dtype": complex}])
def test_a_restored_filter_gives_the_same_bits(keys):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 2, 1500))
    x, d = real + 1j * imaginary if "dtype" in keys else real
    first, second = FsuFilter(20, block=16, **keys), FsuFilter(20, block=16, **keys)
    first.process(x[:333], d[:333])
    second.restore(stored(first.save()))
    np.testing.assert_array_equal(first.process(x[333:], d[333:]), second.process(x[333:], d[333:]))
    np.testing.assert_array_equal(first.weights, second.weights)


@pytest.mark.parametrize(
    "other", [{"taps": 21}, {"block": 8}, {"forgetting": 0.99}, {"dtype": complex}]
)
def test_a_filter_refuses_the_state_of_another_size(other):
    keys = {"taps": 20, "block": 16}
    with pytest.raises(BadInput, match="other settings"):
        FsuFilter(**keys).restore(FsuFilter(**keys | other).save())


def leaves(state, path=()):
    for key, value in state.items():
        yield from leaves(value, (*path, key)) if isinstance(value, dict) else [(*path, key)]


def wrong_values(right):
    if isinstance(right, np.ndarray):
        return [np.zeros((2, 999))] if right.size > 9 else [np.zeros((2, 999)), right + np.nan]
    return [None, -1, 10**9, np.nan]


@pytest.mark.parametrize(
    "make", [lambda: EchoCanceller(**SMALL), lambda: FsuFilter(9, block=4)], ids=["whole", "bare"]
)
def test_a_state_with_any_one_part_damaged_is_refused_or_harmless(make):
    """Run with NUMBA_BOUNDSCHECK=1, this also shows that no kernel leaves its arrays."""
    far, subject = hiss(1100, 0.1), make()
    subject.process(far, np.roll(far, 50))
    state, refused = subject.save(), 0
    for *parents, key in leaves(state):
        part = reduce(getitem, parents, state)
        right = part[key]
        for part[key] in wrong_values(right):
            try:
                subject.restore(state)
            except BadInput:
                refused += 1
            else:
                subject.process(far[:600], far[500:])
        part[key] = right
    assert refused > len(list(leaves(state)))


shapes = st.lists(st.integers(0, 3) | st.just(300), max_size=3).filter(lambda s: np.prod(s) < 999)


@settings(max_examples=40)
@given(
    rate=st.sampled_from([4_000, 5_999.5, 11_025]),
    keys=st.fixed_dictionaries(
        {},
        optional={
            "tail_ms": st.floats(-1, 80),
            "max_delay_ms": st.floats(-1, 600),
            "lookahead_ms": st.floats(-1, 80),
            "far_channels": st.integers(0, 3),
        },
    ),
    pieces=st.lists(st.tuples(shapes, shapes), max_size=3),
    delay=st.integers(0, 3000),
)
def test_any_settings_and_shapes_are_refused_or_keep_the_length(rate, keys, pieces, delay):
    try:
        canceller = EchoCanceller(rate, **keys)
    except ConfigError as error:
        assert error.key in keys  # noqa: PT017
        return
    far = hiss(6000, 0.1)
    taken, given_back = len(far), len(canceller.process(far, np.roll(far, delay)))
    for far_shape, mic_shape in pieces:
        try:
            given_back += len(canceller.process(np.ones(far_shape), np.ones(mic_shape)))
            taken += mic_shape[0]
        except BadInput:
            assert far_shape not in (mic_shape, [*mic_shape, 2]) or len(mic_shape) != 1
    assert given_back + len(canceller.flush()) == taken
