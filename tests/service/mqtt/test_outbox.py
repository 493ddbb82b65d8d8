"""Which output is to blame, and when none is."""

from sigstream.mqtt.listener import NOT_AUTHORIZED, QUOTA_EXCEEDED, TOO_LARGE, Refusal
from sigstream.mqtt.outbox import RETRY_S, STRIKES, UNANSWERED_S, Outbox

DENIED = Refusal(NOT_AUTHORIZED, "Not authorized")
HANG_UP = "hang-up"


class Bench:
    """An outbox and its link. `verdict` gives None, a refusal or HANG_UP for each output."""

    def __init__(self, verdict, abrupt=False):
        self.verdict, self.abrupt = verdict, abrupt
        self.now, self.connections = 0.0, 1
        self.taken, self.aside, self.sent = [], [], []
        self.outbox = Outbox(lambda: self.now, lambda p, _: self.aside.append(p.payload.decode()))
        self.outbox.status_taken = True

    def publish(self, parcels):
        self.sent += parcels

    def reconnect(self, suspects=(), refusal=None):
        self.outbox.disconnected(suspects, "cut", refusal)
        self.sent, self.connections, self.outbox.status_taken = [], self.connections + 1, True

    def put(self, *names, kind="estimate"):
        """Each goes to the stream that its first letter names."""
        for name in names:
            self.outbox.add(f"sigstream/p/{kind}/{name[0]}", name.encode())
        self.outbox.send(self)
        while self.sent:
            self._answer(self.sent.pop(0))
            self.outbox.send(self)

    def wait(self, seconds, full=False):
        self.now += seconds
        self.outbox.tick(self, full)
        self.put()

    def _answer(self, parcel):
        if (verdict := self.verdict(parcel.payload.decode())) is None:
            self.taken.append(parcel.payload.decode())
            self.outbox.delivered([parcel])
        elif verdict == HANG_UP:
            self.reconnect([parcel, *self.sent])
        else:
            self.outbox.refused(parcel, verdict)
            if self.abrupt:
                self.reconnect(refusal=verdict)


def against(start, verdict):
    return lambda name: verdict if name.startswith(start) else None


def test_an_action_waits_until_every_earlier_output_is_delivered_or_set_aside():
    bench, done = Bench(None), []
    for name in (b"a", b"b", b"c"):
        bench.outbox.add("t", name)
    bench.outbox.then(lambda: done.append(True))
    bench.outbox.send(bench)
    first, second, third = bench.sent
    bench.outbox.delivered([third])
    bench.outbox.refused(second, Refusal(TOO_LARGE, "large"))
    assert not done
    bench.outbox.delivered([first])
    assert (done, bench.aside, bench.outbox.bytes) == ([True], ["b"], 0)


def test_the_one_output_that_makes_the_broker_hang_up_is_found():
    bench = Bench(against("a50", HANG_UP))
    names = [f"a{number}" for number in range(100)]
    bench.put(*names)
    assert (bench.aside, bench.taken) == (["a50"], names[:50] + names[51:])
    assert bench.connections == 2 + STRIKES


def test_a_topic_that_always_ends_the_connection_is_soon_spared_and_later_tried_again():
    bench = Bench(against("b", HANG_UP))
    bench.put("a-longer", *[name for n in range(100) for name in (f"b{n}", f"a{n}")])
    assert (len(bench.aside), len(bench.taken)) == (100, 101)
    assert bench.connections <= 3 + 2 * STRIKES
    bench.verdict = lambda _: None
    bench.wait(60)
    bench.put("b-again")
    assert bench.taken[-1] == "b-again"


def test_large_outputs_do_not_get_the_small_ones_of_their_topic_banned():
    bench = Bench(lambda name: HANG_UP if len(name) > 10 else None)
    bench.put(*[name for n in range(20) for name in (f"a{n}" + "x" * 20, f"a{n}")])
    assert bench.taken == [f"a{n}" for n in range(20)]
    assert bench.connections <= 3 + 2 * STRIKES


def test_a_broker_that_denies_everything_costs_no_output():
    bench = Bench(against("", DENIED))
    bench.outbox.status_taken = False
    bench.put("a1", "b1", "a2")
    for _ in range(10):
        bench.wait(RETRY_S, full=True)
    assert "refused an output" in bench.outbox.trouble
    bench.verdict = lambda _: None
    bench.wait(RETRY_S)
    assert (bench.taken, bench.aside, bench.outbox.trouble) == (["a1", "b1", "a2"], [], None)


def test_a_denied_stream_is_set_aside_once_another_gets_through_even_between_hang_ups():
    bench = Bench(against("b", DENIED), abrupt=True)
    bench.put(*[f"b{n}" for n in range(10)])
    assert not bench.aside
    bench.put("a")
    assert (bench.taken, len(bench.aside), bench.outbox.trouble) == (["a"], 10, None)


def test_a_denied_stream_that_fills_the_backlog_makes_way_for_the_others():
    bench = Bench(against("b", DENIED))
    bench.put("b1", "b2")
    bench.wait(0, full=True)
    assert (bench.aside, bench.outbox.bytes) == (["b1", "b2"], 0)


def test_denied_errors_are_set_aside_at_once_and_are_no_trouble():
    bench = Bench(against("", DENIED))
    bench.put(*["a"] * 50, kind="error")
    assert (len(bench.aside), bench.outbox.trouble) == (50, None)


def test_rights_that_are_taken_away_meanwhile_are_noticed():
    bench = Bench(against("b", DENIED))
    bench.put("a", *["b"] * 1_000)
    assert bench.outbox.trouble
    bench.wait(0)
    bench.put("b-kept")
    assert (len(bench.aside), len(bench.outbox)) == (1_000, 1)


def test_a_quota_only_slows_outputs_down():
    allowance = [10]

    def verdict(_):
        allowance[0] -= 1
        return Refusal(QUOTA_EXCEEDED, "Quota exceeded") if allowance[0] < 0 else None

    bench = Bench(verdict)
    bench.put(*(names := [f"{chr(97 + n % 26)}{n}" for n in range(200)]))
    for _ in range(20):
        allowance[0] = 10
        bench.wait(RETRY_S)
    assert (bench.taken, bench.aside) == (names, [])


def test_an_output_that_is_never_answered_is_set_aside_in_the_end():
    bench = Bench(None)
    bench.outbox.add("t", b"a")
    for _ in range(2 * (1 + STRIKES)):
        assert not bench.aside
        bench.outbox.send(bench)
        bench.outbox.tick(bench, False)
        bench.now += UNANSWERED_S + 1
    assert bench.aside == ["a"]
