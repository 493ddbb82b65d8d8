import pytest

from support.streams import Fleet

COPY = {"type": "copy"}


def seconds_in(fleet):
    return [t - 1_700_000_000 for t in fleet.column("t")]


def test_the_arrival_is_the_time_of_a_device_that_sends_none():
    fleet = Fleet(COPY, clock="arrival").publish("in", 1).wait(2.5).publish("in", [2, 3])
    fleet.wait(1).publish("in", {"value": [4, 5], "rate": 4})
    assert seconds_in(fleet) == [0, 2.5, 2.5, 3.5, 3.75]


def test_the_arrival_clock_never_runs_backward_through_reordering():
    fleet = Fleet(COPY, clock="arrival")
    for seq in (0, 2, 1):
        fleet.publish("in", {"seq": seq, "value": seq}).wait(0.25)
    assert (fleet.column("x"), seconds_in(fleet)) == ([[0], [1], [2]], [0, 0.5, 0.5])


def test_the_last_reading_is_taken_again_after_each_silence():
    fleet = Fleet(COPY, time="t", repeat_s=10).publish("in", {"t": 100, "value": 1}).wait(9)
    fleet.publish("in", {"t": [108, 109], "value": [2, 3]}).wait(5).publish("in", b"junk").wait(16)
    assert fleet.column("t") == [100, 108, 109, 119, 129]
    assert fleet.column("x") == [[1], [2], [3], [3], [3]]


def test_a_sensor_that_says_it_is_unavailable_is_not_repeated():
    fleet = Fleet(COPY, repeat_s=10).publish("in", 1).wait(15).publish("in", b"unavailable")
    assert (fleet.wait(60).column("x"), fleet.column("t")) == ([[1], [1], [None]], [0, 1, 2])


def test_a_jump_that_is_sent_once_gets_past_the_gate_with_repeat_s():
    stage = {"type": "kalman", "model": "level", "measurement_std": 0.3, "process_std": 0.01}
    fleet = Fleet(stage | {"gate": 5}, repeat_s=30).publish("in", 20, 20.1, 35)
    assert fleet.column("x")[-1] == [pytest.approx(20, abs=0.2)]
    assert fleet.wait(300).column("x")[-1] == [pytest.approx(35, abs=0.2)]
