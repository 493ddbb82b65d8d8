"""Which messages wait for others, and for how long."""

from collections import deque

import pytest

from sigstream.delivery.gathering import PATIENCE, WARY_S, Gathering
from sigstream.mqtt.listener import Message

STEP_S, STEPS_A_TICK = 0.0001, 1_000
MESSAGE = Message("in/a", bytes(96), packet_id=1)


class Traffic:
    """A broker with a window, a socket with a low-water mark, and a disk that takes no time."""

    def __init__(self, protocol="5", window=1_000, frame=None):
        self.steps, self.window, self.frame, self.samples = 0, window, frame, 0
        self.gathering = Gathering(lambda: self.steps * STEP_S)
        self.gathering.connected(protocol)
        self._queued, self._unread, self._group = deque(), [], []

    def play(self, seconds, audio=0, readings=0):
        """So many of each a second. Keeps this stretch's groups, reads and waits."""
        self.groups, self.reads, self.waits = [], 0, {True: [], False: []}
        for step in range(round(seconds / STEP_S)):
            self.steps += 1
            for is_audio, rate in ((True, audio), (False, readings)):
                if step * rate % round(1 / STEP_S) < rate:
                    self._queued.append((is_audio, self.steps))
            if self.steps % STEPS_A_TICK == 0:
                self.gathering.tick()
            self._read()
            if self._group and self.gathering.due_in() == 0:
                self._take()
        return self

    def _read(self):
        while self._queued and len(self._unread) + len(self._group) < self.window:
            self._unread.append(self._queued.popleft())
        low_water, _ = self.gathering.lull() or (1, None)
        if 100 * len(self._unread) >= low_water:
            self.gathering.received([MESSAGE] * len(self._unread))
            for is_audio, _ in self._unread:
                self.gathering.admitted(1, is_audio)
            self._group, self._unread, self.reads = self._group + self._unread, [], self.reads + 1

    def _take(self):
        self.gathering.taken()
        self.groups.append(len(self._group))
        for is_audio, sent in self._group:
            self.waits[is_audio].append((self.steps - sent) * STEP_S)
        if self.frame:
            self.samples += 160 * len(self._group)
            framing = self.frame / 16_000, self.samples % self.frame / 16_000
            self.gathering.follow(0.01, lambda: framing)
        self._group = []


def test_without_frames_a_lone_call_is_read_and_stored_in_pairs():
    traffic = Traffic().play(0.3, audio=100).play(1, audio=100)
    assert (traffic.groups, traffic.reads) == ([2] * 50, 50)
    assert max(traffic.waits[True]) == pytest.approx(0.01)


@pytest.mark.parametrize(("frame", "sizes"), [(256, [2, 3, 3]), (320, [2]), (128, [2])])
def test_a_lone_call_s_groups_end_with_frames_of_which_none_waits_over_10_ms(frame, sizes):
    traffic = Traffic(frame=frame).play(0.5, audio=100)
    before = traffic.samples
    groups = traffic.play(2, audio=100).groups
    assert sorted(groups[:12]) == sorted(sizes * (12 // len(sizes)))
    assert traffic.reads == len(groups)
    for number, wait in enumerate(traffic.waits[True], 1):
        if (before + 160 * number) % frame < 160:
            assert wait < 0.0101


def test_several_calls_don_t_follow_one_s_frames():
    assert set(Traffic(frame=256).play(0.3, audio=200).play(1, audio=200).groups) == {4}


@pytest.mark.parametrize("rates", [{"audio": 50}, {"readings": 100}, {"readings": 700}])
def test_sparse_messages_never_wait(rates):
    traffic = Traffic().play(1, **rates)
    assert set(traffic.waits["audio" in rates]) == {0}


@pytest.mark.parametrize(("rate", "size"), [(1_000, 5), (2_500, 25)])
def test_a_flood_of_readings_is_gathered_for_a_few_milliseconds(rate, size):
    traffic = Traffic().play(0.3, readings=rate).play(1, readings=rate)
    assert set(traffic.groups) == {size}
    assert max(traffic.waits[False]) < size / rate


def test_the_last_of_a_burst_waits_a_little_over_a_period_at_most():
    traffic = Traffic().play(0.51, audio=600).play(1)
    assert 0.01 < max(traffic.waits[True]) <= PATIENCE * 0.03


def test_readings_beside_a_call_are_read_at_once_until_they_stop():
    traffic = Traffic().play(0.3, audio=100, readings=7).play(2, audio=100, readings=7)
    assert set(traffic.waits[False]) == {0}
    assert len(traffic.groups) < 120
    assert traffic.play(WARY_S, audio=100).play(1, audio=100).reads == 50


@pytest.mark.parametrize(("protocol", "window"), [("3.1.1", 10), ("3.1.1", 20), ("5", 32)])
def test_a_small_window_at_the_broker_starves_no_call(protocol, window):
    traffic = Traffic(protocol, window).play(2, audio=2_400)
    assert sum(traffic.groups) > 4_800 - window
    assert max(traffic.waits[True]) < 0.015


def test_groups_grow_once_the_broker_has_shown_a_larger_window_and_shrink_with_it():
    traffic = Traffic("3.1.1").play(0.3, audio=2_400).play(0.5, audio=2_400)
    assert set(traffic.groups) == {8}
    traffic.gathering.received([MESSAGE] * 200)
    assert set(traffic.play(0.3, audio=2_400).play(0.5, audio=2_400).groups) == {96}
    traffic.window = 20
    assert max(traffic.play(0.3, audio=2_400).play(1, audio=2_400).waits[True]) < 0.015
