import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigstream.streams.arrivals import gate
from sigstream.streams.entry import Arrived, Origin
from sigstream.streams.stream import Stream, next_seq
from support.streams import LEVEL, Bench, Fleet

COPY = {"type": "copy"}


def numbered(*seqs):
    return [{"seq": seq, "value": seq} for seq in seqs]


def values(fleet):
    return [row[0] for row in fleet.column("x")]


def taken(messages, **keys):
    """The values that were used, of messages that come a minute apart, and the fleet."""
    fleet = Fleet(COPY, **keys)
    for message in messages:
        fleet.publish("in", message).wait(60)
    return values(fleet), fleet


@pytest.mark.parametrize("reorder_s", [0, 1])
@pytest.mark.parametrize(
    ("seqs", "expected"),
    [
        ([0, 1, 1, 2], [0, 1, 3]),
        ([0, 1, 2, 3, 1, 2, 4], [0, 1, 2, 3, 6]),
        ([0, 1, 2, 0, 1], [0, 1, 2, 3, 4]),
        ([1, 2, 3, 1, 2], [0, 1, 2, 3, 4]),
        ([0, 0, 0], [0, 1, 2]),  # A device that sleeps between readings.
        ([254, 255, 0, 1], [0, 1, 2, 3]),
        ([5000, 3, 4], [0, 1, 2]),  # A restart whose first messages were lost.
        ([5000, 4000, 5001], [0, 2]),
        ([7, 10**9, 8, 9], [0, 1, 2, 3]),  # One wild number doesn't silence the stream.
        ([7, 5000, 8, 9], [0, 1, 2, 3]),
    ],
)
def test_repeats_are_dropped_and_restarts_accepted(seqs, expected, reorder_s):
    messages = [{"seq": seq, "value": at} for at, seq in enumerate(seqs)]
    used, fleet = taken(messages, reorder_s=reorder_s)
    assert used == expected
    assert fleet.count("repeated_messages") == len(seqs) - len(expected)


@pytest.mark.parametrize(
    "before", [range(58, 61), range(61), range(1, 6), range(10, 13), range(300, 303)]
)
def test_every_reading_after_a_reboot_is_used(before):
    messages = [{"seq": seq, "value": at} for at, seq in enumerate([*before, 2, 3, 4])]
    used, fleet = taken(messages)
    assert used == list(range(len(messages)))
    assert fleet.count("seq_restarts") == 1


def test_the_same_bytes_again_are_no_reboot():
    assert taken(numbered(*range(61), 2, 3, 4, 61))[0] == list(range(62))
    stamped = [{"seq": seq, "t": seq, "value": seq} for seq in (*range(100), 1, 2, 3, 100)]
    assert taken(stamped, time="t")[0] == list(range(101))


def test_the_first_message_again_is_a_repeat_only_where_that_is_certain():
    same = [{"seq": seq, "t": seq, "value": seq} for seq in (0, 0, 1, 0, 1)]
    assert taken(same)[0] == [0, 1, 0, 1]
    assert taken(same, time="t")[0] == [0, 1]


def test_a_later_timestamp_shows_a_restart():
    messages = [{"seq": seq, "t": t, "value": t} for t, seq in enumerate([0, 9, 3, 4])]
    used, fleet = taken(messages, time="t")
    assert used == [0, 1, 2, 3]
    assert (fleet.count("seq_restarts"), fleet.count("skipped_messages")) == (1, 8)


def test_messages_are_put_in_order_and_a_stream_with_no_gap_waits_for_nothing():
    fleet = Fleet().publish("in", *numbered(1, 2))
    assert not fleet.timers
    fleet.publish("in", *numbered(5, 5)).wait(0.9).publish("in", *numbered(3, 4))
    assert fleet.sent
    assert fleet.outputs() == Fleet().publish("in", *numbered(1, 2, 3, 4, 5)).outputs()
    assert not fleet.timers
    counts = [fleet.count(f"{what}_messages") for what in ("reordered", "repeated", "skipped")]
    assert counts == [2, 1, 0]


@given(st.permutations(range(2, 14)), st.lists(st.integers(2, 13), max_size=4))
def test_any_order_within_the_wait_gives_the_ordered_result(order, again):
    fleet = Fleet(COPY).publish("in", *numbered(0, 1, *order[:6], *again, *order[6:]))
    assert values(fleet) == list(range(14))


@pytest.mark.parametrize("then", [0, 200])
def test_what_comes_after_the_wait_is_late_and_no_repeat(then):
    fleet = Fleet(COPY).publish("in", *numbered(1, 2, 5)).wait(0.99)
    assert values(fleet) == [1, 2]
    fleet.wait(0.02).publish("in", *numbered(*range(6, 6 + then), 3, 4))
    assert values(fleet) == [1, 2, *range(5, 6 + then)]
    counts = [fleet.count(f"{what}_messages") for what in ("late", "repeated", "skipped")]
    assert counts == [2, 0, 2]


def test_each_gap_waits_its_own_time_so_steady_loss_builds_no_backlog():
    fleet = Fleet(COPY)
    for seq in range(0, 100, 2):
        fleet.publish("in", *numbered(seq)).wait(0.25)
    assert values(fleet) == list(range(0, 94, 2))


def test_the_wait_goes_on_while_the_missing_messages_flow_in():
    fleet = Fleet(COPY).publish("in", *numbered(0, 20))
    for seq in range(1, 20):
        fleet.wait(0.5).publish("in", *numbered(seq))
    assert values(fleet) == list(range(21))


def test_a_restart_first_releases_what_was_held_and_an_old_time_out_is_ignored():
    fleet = Fleet(COPY).publish("in", *numbered(100, 103))
    [(_, token)] = fleet.timers
    fleet.publish("in", *numbered(0, 103))
    assert values(fleet) == [100, 103, 0]
    stream = Stream(fleet.route, fleet.saved["main"])
    assert stream.process([Arrived("", token, Origin.TIME_OUT)]) == []


def test_no_more_is_held_than_the_bound(monkeypatch):
    monkeypatch.setattr(gate, "MOST_HELD", 3)
    fleet = Fleet(COPY).publish("in", *numbered(0, 2, 4, 5))
    assert values(fleet) == [0]
    assert values(fleet.publish("in", *numbered(6))) == [0, 2]


def test_lost_audio_is_filled_in_so_that_later_frames_keep_their_times():
    fleet = Fleet({"type": "level", "frame_ms": 10}, LEVEL)
    messages = [{"seq": seq, "rate": 8000, "value": [1000] * 80} for seq in (0, 3, 10**12)]
    assert fleet.publish("in", *messages[:2]).wait(0.039).column("t") == [0]
    assert fleet.wait(0.002).column("t") == pytest.approx([0, 0.01, 0.02, 0.03])
    assert fleet.count("skipped_messages") == 2
    assert len(fleet.publish("in", messages[2]).column("t")) == 4 + 1000 + 1


def test_audio_that_a_stage_refused_is_filled_in_too():
    frames = [{"seq": n, "rate": 8000, "mic": [mic]} for n, mic in enumerate([100, -400, 300])]
    fleet = Fleet({"type": "sound-copy"}, fields=["mic"]).publish("in", *frames)
    assert values(fleet) == [100, None, 300]


def test_a_retained_reading_is_used_only_if_it_is_news():
    retained, resumed = Origin.RETAINED, Origin.RETAINED_IN_RESUMED_SESSION
    fleet = Fleet(COPY).publish("in", 1, origin=resumed).publish("in", 2)
    fleet.publish("in", 1, 2, origin=retained).publish("in", 3, origin=resumed)
    assert values(fleet) == [1, 2]
    fleet.publish("in", 3, 3, origin=retained)  # As one of QoS 0 comes in any session.
    fleet.publish("in", 4, origin=Origin.LIVE_AT_QOS_0).publish("in", 5)
    assert values(fleet.publish("in", 4, origin=retained)) == [1, 2, 3, 4, 5]


def test_a_forgotten_stream_numbers_every_kind_above_what_it_used():
    bench = Bench(COPY)
    bench.feed(1, 2, b"junk", 3)
    bench.stream = Stream(bench.route, first_seq=next_seq(bench.stream.save()))
    assert next_seq(bench.stream.save()) == 3
    [estimate] = bench.feed(4)
    bench.restart()
    assert (estimate["seq"], estimate["seen"], bench.feed(b"junk")[0]["seq"]) == (3, 1, 3)


@pytest.mark.parametrize("stray", [0, 5, 99_999])
def test_audio_that_is_refused_for_its_rate_leaves_the_count_alone(stray):
    def levels(*between):
        frames = [{"seq": n, "rate": 8000, "value": [100 * n + 100] * 80} for n in range(8)]
        fleet = Fleet({"type": "level"}, COPY).publish("in", *frames[:3], *between, *frames[3:])
        return fleet.wait(60)

    disturbed = levels(*[{"seq": stray, "rate": 16_000, "value": [1] * 80}] * 2)
    assert values(disturbed) == values(levels())
    assert len(values(disturbed)) == 8
    assert sum("/error/" in sent.topic for sent in disturbed.sent) == 2


def mixed(script):
    """Numbers of the readings that count, and negative ones of those that `where` passes over."""
    return [{"seq": abs(n), "value": n, "kind": "other" if n < 0 else "ours"} for n in script]


@pytest.mark.parametrize(
    "script",
    [[1, -2, 3, -4, -5, 6], [1, 4, -3, -2, 5], [1, -3, 4, 2, 5], [1, *range(-2, -600, -1), 600]],
)
def test_a_number_that_where_passes_over_is_no_gap(script):
    fleet = Fleet(COPY, where={"kind": "ours"}).publish("in", *mixed(script))
    assert values(fleet) == sorted(n for n in script if n > 0)
    assert (fleet.timers, fleet.count("skipped_messages")) == ({}, 0)
    fleet = Fleet(COPY, where={"kind": "ours"}).publish("in", *mixed(script[:1]), mixed(script[1:]))
    assert values(fleet) == sorted(n for n in script if n > 0)


def test_a_real_gap_beside_such_a_number_is_still_waited_for():
    fleet = Fleet(COPY, where={"kind": "ours"}).publish("in", *mixed([1, -2, 4]))
    assert values(fleet) == [1]
    assert (values(fleet.wait(2)), fleet.count("skipped_messages")) == ([1, 4], 1)


@pytest.mark.parametrize("start", [[1, -1, 2, -2], [1, -2, 2], [1, -7, 2, 3, 4, 5, 6, 7]])
def test_the_numbers_of_another_device_on_the_topic_cost_no_reading(start):
    last = max(start)
    script = [*start, -last - 1, -last - 2, last + 3, last + 1, last + 2]
    fleet = Fleet(COPY, where={"kind": "ours"}).publish("in", *mixed(script))
    assert values(fleet) == list(range(1, last + 4))
