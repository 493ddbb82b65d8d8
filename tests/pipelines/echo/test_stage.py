"""The `echo` stage within a pipeline."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sigstream.streams.state_codec import pack_state
from sigstream_pipelines import BadInput, Block, ConfigError, Limits, Pipeline
from support.echo import RATE, cancelled, echo_of, hiss, speech
from support.stages import RecordingMeter, joined, run

LENGTH = 40_000


def call(scale=1.0, dtype="float64"):
    """Late echo, a voice and a loss: enough to move the filter, and to rebuild it."""
    far = speech("far", LENGTH / RATE)
    mic = echo_of(far, delay_ms=90) + hiss(LENGTH) + np.r_[np.zeros(32_000), speech("near", 0.5)]
    pair = np.stack((far, mic), axis=1)
    pair[30_000:30_160] = np.nan
    return Block.of(pair * scale, rate=RATE, dtype=dtype)


def pipeline(fields=None, limits=None, meter=None, **keys):
    return Pipeline([{"type": "echo", **keys}], fields, limits=limits, meter=meter)


def samples(events):
    return joined(events, "audio", "samples")


@cache
def uncut(algorithm):
    return samples(run(pipeline(algorithm=algorithm), call()))


@pytest.mark.parametrize("algorithm", ["fsu-rls", "fsu-ftf"])
@settings(max_examples=6)
@given(cuts=st.lists(st.integers(0, LENGTH), max_size=8), step=st.integers(900, 3000))
def test_cuts_and_restarts_change_nothing(algorithm, cuts, step):
    events = run(pipeline(algorithm=algorithm), call(), [*cuts, *range(0, LENGTH, step)], True)
    np.testing.assert_array_equal(samples(events), uncut(algorithm))


def test_it_publishes_what_the_library_computes_in_the_blocks_scale():
    events = run(pipeline(), call(32768, "int16"), range(160, LENGTH, 160))
    np.testing.assert_array_equal(samples(events), 32768 * cancelled(*call().values.T)[0])
    before_loss = events[29_000 // 256].fields
    assert (before_loss["rate"], before_loss["dtype"]) == (RATE, "int16")
    assert before_loss["delay_ms"] == pytest.approx(90, abs=0.5)
    assert before_loss["erle_db"] > events[40].fields["erle_db"]


def test_channels_are_found_by_name_or_else_by_order():
    swapped = Block.of(call().values[:, ::-1], rate=RATE)
    for fields, block in ((["mic", "far"], swapped), (["speaker", "room"], call())):
        np.testing.assert_array_equal(samples(run(pipeline(fields), block)), uncut("fsu-rls"))


def test_the_next_stage_gets_the_cleaned_audio_at_its_own_times():
    step = pipeline().steps[0]
    stage, block = step.config.create(step.context), call()
    outputs = [stage.process(block[:700]), stage.process(block[700:]), stage.flush()]
    signals = [output.signals["echo"] for output in outputs]
    np.testing.assert_array_equal(np.concatenate([s.t for s in signals]), block.t)
    np.testing.assert_array_equal(np.vstack([s.values for s in signals])[:, 0], uncut("fsu-rls"))
    assert {s.rate for s in signals} == {RATE}


def test_metrics_and_the_glance_tell_what_happened():
    meter, far = RecordingMeter(), hiss(8 * RATE, 0.1, seed=1)
    mic = echo_of(far, delay_ms=90) + hiss(len(far), 1e-3)
    chain = pipeline(meter=meter, suppress=False).start()
    cleaned = samples(chain.process(Block.of(np.stack((far, mic), axis=1), rate=RATE)))
    assert sum(meter.values["echo_rebuilds"]) >= 3
    assert meter.values["echo_realignments"] == [1]
    assert meter.values["echo_delay_seconds"] == [pytest.approx(0.09, abs=1e-3)]
    [(_, glance)] = chain.glance()
    assert glance["mic_db"] == pytest.approx(20 * np.log10(mic[-3200:].std()), abs=1)
    assert glance["cleaned_db"] == pytest.approx(20 * np.log10(cleaned[-3200:].std()), abs=1)
    assert meter.values["echo_erle_decibels"] == [glance["erle_db"]]
    assert glance["erle_db"] > 15


def test_a_warning_goes_once_however_the_stream_is_cut_or_restarted():
    far, mic = hiss(7 * RATE, 0.1), hiss(7 * RATE, 0.1, seed=1)
    block, cuts = Block.of(np.c_[far, mic], rate=RATE), range(RATE // 2, 7 * RATE, RATE // 2)
    for events in (run(pipeline(), block), run(pipeline(), block, cuts, restart=True)):
        [warning] = [event.fields for event in events if event.kind == "error"]
        assert warning["code"] == "warning"
        assert warning["reason"].startswith("no echo was found")
    chain = pipeline().start()
    chain.process(block)
    assert chain.glance()[0][1]["doubtful"] == 1


@pytest.mark.parametrize("keys", [{}, {"lookahead_ms": 30}])
def test_a_batch_of_messages_gives_the_events_of_one_call_each(keys):
    ends = [0, 100, 100, *range(160, 9000, 160), 20_000, 20_001]
    together, singly = pipeline(**keys).start(), pipeline(**keys).start()
    expected = [singly.process(call()[a:b]) if b > a else [] for a, b in pairwise([0, *ends])]
    found = together.process_each(call()[: ends[-1]], ends)
    np.testing.assert_equal(*([[e.fields for e in some] for some in x] for x in (found, expected)))
    assert pack_state(together.save()) == pack_state(singly.save())


def test_two_far_channels_come_as_the_first_two_columns():
    left, right, mic = speech("far", 1), speech("near", 1), echo_of(speech("far", 1))
    events = run(pipeline(far_channels=2), Block.of(np.c_[left, right, mic], rate=RATE))
    expected, _ = cancelled(np.c_[left, right], mic, far_channels=2)
    np.testing.assert_array_equal(samples(events), expected)


def test_the_erle_reading_recovers_soon_after_double_talk():
    far, near = hiss(5 * RATE, 0.05, seed=1), np.pad(speech("near", 1), (3 * RATE, RATE))
    pair = np.stack((far, echo_of(far) + hiss(len(far)) + near), axis=1)
    events = run(pipeline(suppress=False), Block.of(pair, rate=RATE), [3 * RATE])
    assert events[1].fields["erle_db"] > 0.8 * events[0].fields["erle_db"] > 25


@pytest.mark.parametrize(
    ("rate", "value", "cause"),
    [
        (None, 0.0, "needs the sample rate"),
        (8_000, 0.0, "changed from 16000 to 8000"),
        (RATE, 1e30, "too large"),
    ],
)
def test_a_refused_block_changes_nothing(rate, value, cause):
    chain = pipeline().start()
    chain.process(call()[:1000])
    before = pack_state(chain.save())
    with pytest.raises(BadInput, match=cause):
        chain.process(Block.of(np.full((600, 2), value), rate=rate))
    assert pack_state(chain.save()) == before


@pytest.mark.parametrize(
    ("rate", "cause"),
    [(16, "from 4,000 to"), (1e9, "from 4,000 to"), (192_000, "limits.echo_taps")],
)
def test_a_refused_rate_is_not_remembered(rate, cause):
    chain = pipeline().start()
    with pytest.raises(BadInput, match=cause):
        chain.process(Block.of(np.zeros((10, 2)), rate=rate))
    assert len(samples(chain.process(call()[:1000]) + chain.flush())) == 1000


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tail_ms": 300, "limits": Limits(echo_taps=1000)}, r"tail_ms: .*limits\.echo_taps"),
        ({"tail_ms": -1}, "tail_ms"),
        ({"algorithm": "lms"}, "algorithm: .*fsu-rls"),
        ({"fields": ["mic"]}, "two channels"),
        ({"far_channels": 3}, "far_channels: should be 1 or 2"),
        ({"denoise": True, "suppress": False}, "denoise: .*suppressor"),
    ],
)
def test_a_wrong_table_is_explained(keys, message):
    with pytest.raises(ConfigError, match=message):
        pipeline(**keys)


@pytest.mark.parametrize(
    ("rate", "tail_ms"), [(4_000, 0.1), (11_025, 7), (96_000, 20), (8_000, 700)]
)
def test_extreme_sizes_work(rate, tail_ms):
    far = hiss(2 * rate, 0.1)
    block = Block.of(np.stack((far, np.roll(far, rate // 10)), axis=1), rate=rate)
    cleaned = samples(run(pipeline(tail_ms=tail_ms), block, [rate], restart=True))
    assert len(cleaned) == len(far)
    assert cleaned[rate:].std() < far.std()


def test_the_saved_state_is_small():
    chain = pipeline(max_delay_ms=550).start()  # Each further second of reach adds 100 kB.
    chain.process(call()[:1000])
    assert len(pack_state(chain.save())) < 600_000


def test_the_next_frame_tells_which_message_will_give_audio():
    chain = Pipeline([{"type": "echo", "tail_ms": 16}]).start()
    message = Block.of(np.random.default_rng(0).normal(0, 0.1, (160, 2)), rate=16_000)
    assert chain.next_frame() is None
    for _ in range(4):
        chain.process(message)
    for _ in range(16):
        frame_s, filled_s = chain.next_frame()
        assert bool(chain.process(message)) == (filled_s + 0.01 > frame_s - 1e-9)
