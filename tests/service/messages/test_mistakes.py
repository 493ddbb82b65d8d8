"""Each mistake gets one warning with its fix, and what only looks like one gets none."""

import numpy as np
import pytest

from support.reading import Feed


def warnings(messages, *fields, **keys):
    feed = Feed(*fields, **keys)
    feed.readings(*messages)
    return feed.warnings


@pytest.mark.parametrize(
    ("key", "names"),
    [
        ("id", [7, 9] * 20),
        ("deviceId", list(range(100)) * 2),
        ("mac", ["a"] * 50 + ["b"]),
        ("fridge", ["left", "right", "back"] * 9),
    ],
)
def test_blended_devices(key, names):
    messages = [{"meta": {key: name}, "value": 4.0} for name in names]
    (warning,) = warnings(messages)
    assert f'stream_by = "meta.{key}"' in warning
    assert not warnings(messages, where={f"meta.{key}": names[0]})


def test_the_advice_keeps_the_keys_that_are_in_use():
    messages = [{"id": 1, "channel": n % 2, "value": 1} for n in range(4)]
    assert 'stream_by = ["id", "channel"]' in warnings(messages, stream_by="id")[0]


@pytest.mark.parametrize(
    "extra",
    [
        lambda n: {"id": n},
        lambda n: {"id": 7, "name": "kitchen"},
        lambda n: {"state": ["ON", "OFF"][n % 2]},
        lambda n: {"mode": ["heat", "idle"][n // 3 % 2]},
        lambda n: {"time": f"2025-03-01T08:{n:02}"},
    ],
)
def test_one_device_gets_no_warning(extra):
    assert not warnings([{"value": 1, **extra(n)} for n in range(60)])


@pytest.mark.parametrize(
    ("field", "nearest", "count"),
    [("humdity", "humidity", 1), ("rh", "air.rh", 1), ("lng", "lon", 20)],
)
def test_a_field_that_never_comes(field, nearest, count):
    message = {"c": 4, "humidity": 50, "lon": 16, "air": {"rh": 1}}
    for messages in ([message] * count, [message] * 50):
        (warning,) = warnings(messages, "c", field)
        assert f"{field!r}; the nearest key is {nearest!r}" in warning


def test_a_field_that_comes_seldom_or_as_null_gets_no_warning():
    assert not warnings([{"t1": 1, "t3": 1}] * 15 + [{"t2": None}] + [{"t1": 1}] * 50, "t1", "t2")


def test_a_measurement_that_never_comes_among_many():
    lines = [b"\n".join(b"m%d other=1 %d" % (n, t) for n in range(40)) for t in range(1, 30)]
    assert not warnings([lines[0] + b"\ncpu idle=1 1", *lines], "idle", payload="line-protocol")
    assert "'idle'" in warnings(lines, "idle", payload="line-protocol")[0]


@pytest.mark.parametrize("swing", [0, 3, 600])
def test_a_list_that_is_channels(swing):
    powers = np.random.default_rng(0).uniform(0, swing, (40, 2)) * [0.01, 1] + [15, 100]
    feed = Feed("Power")
    assert len(feed.rows(*({"Power": list(pair)} for pair in powers))) == 80
    (warning,) = feed.warnings
    assert '"Power.0"' in warning


def test_bursts_of_one_signal_get_no_warning():
    noise = np.random.default_rng(0).normal(size=(30, 25, 4))
    for signal in (*noise, *(noise.reshape(30, -1).cumsum(axis=1).reshape(noise.shape))):
        assert not warnings([list(burst) for burst in signal])
    assert not warnings([[15, 700]] * 30, rate=50)
