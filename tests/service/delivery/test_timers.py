from sigstream.delivery.timers import Timers

A, B = ("p", "a"), ("p", "b")


class Bench:
    def __init__(self):
        self.now = 100.0
        self.timers = Timers(lambda: self.now)
        self.timers.run(True)

    def after(self, seconds):
        self.now += seconds
        return list(self.timers.expired())


def test_a_token_that_stays_keeps_its_timer_and_one_that_goes_loses_it():
    bench = Bench()
    bench.timers.follow(A, {b"gap": 2, b"join": 1})
    bench.timers.follow(B, {b"gap": 3})
    assert bench.after(0.5) == []
    bench.timers.follow(A, {b"gap": 2})
    assert bench.timers.next_in() == 1.5
    assert [bench.after(1.5), bench.after(1), bench.after(9)] == [[(A, b"gap")], [(B, b"gap")], []]


def test_time_without_a_connection_does_not_count():
    bench = Bench()
    bench.timers.follow(A, {b"gap": 2})
    bench.after(1)
    bench.timers.run(False)
    assert (bench.after(60), bench.timers.next_in()) == ([], None)
    bench.timers.run(True)
    assert [bench.after(0.5), bench.after(0.5)] == [[], [(A, b"gap")]]


def test_a_token_is_a_new_wait_only_after_its_time_out_was_taken():
    bench = Bench()
    for spent, expected in ((False, [(A, b"x")]), (False, []), (True, [(A, b"x")])):
        if spent:
            bench.timers.spend(A, b"x")
        bench.timers.follow(A, {b"x": 1})
        assert bench.after(1) == expected


def test_cancelled_timers_do_not_pile_up():
    bench = Bench()
    for number in range(20_000):
        bench.timers.follow(A, {b"%d" % number: 3600})
    assert len(bench.timers._heap) < 2_000
    assert bench.after(3600) == [(A, b"19999")]
