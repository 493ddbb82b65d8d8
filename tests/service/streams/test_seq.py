import pytest

from support.streams import LEVEL, Bench


def taken(bench, messages):
    """The positions of the messages that gave an estimate. The stream restarts before each."""
    positions = []
    for position, message in enumerate(messages):
        bench.restart()
        if bench.feed(message):
            positions.append(position)
    return positions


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
    ],
)
def test_repeats_are_dropped_and_restarts_accepted(seqs, expected):
    bench = Bench()
    assert taken(bench, [{"seq": seq, "value": at} for at, seq in enumerate(seqs)]) == expected
    assert bench.count("repeated_messages") == len(seqs) - len(expected)


def test_the_first_message_again_is_a_repeat_only_where_that_is_certain():
    same = [{"seq": seq, "t": seq, "value": 1} for seq in (0, 0, 1, 0, 1)]
    assert taken(Bench(), same) == [0, 2, 3, 4]
    assert taken(Bench(time="t"), same) == [0, 2]


def test_a_later_timestamp_shows_a_restart():
    messages = [{"seq": seq, "t": t, "value": 1} for t, seq in enumerate([0, 9, 3, 4])]
    bench = Bench(time="t")
    assert taken(bench, messages) == [0, 1, 2, 3]
    assert (bench.count("seq_restarts"), bench.count("skipped_messages")) == (1, 8)


def test_lost_audio_is_filled_in_so_that_later_frames_keep_their_times():
    bench = Bench({"type": "level", "frame_ms": 10}, LEVEL)
    messages = [{"seq": seq, "rate": 8000, "value": [1000] * 80} for seq in (0, 3, 10**12)]
    assert bench.column("t", *messages[:2]) == pytest.approx([0, 0.01, 0.02, 0.03])
    assert bench.count("skipped_messages") == 2
    assert len(bench.column("t", messages[2])) == 1000 + 1


def test_a_retained_reading_is_used_only_if_it_is_news():
    stream = Bench().stream
    assert stream.feed_retained("in", b"1", resumed=True)
    assert stream.feed("in", b"2")
    assert not stream.feed_retained("in", b"1", resumed=False)
    assert not stream.feed_retained("in", b"2", resumed=False)
    assert not stream.feed_retained("in", b"3", resumed=True)
    assert stream.feed_retained("in", b"3", resumed=False)
