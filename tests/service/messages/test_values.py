"""Values and times as devices write them, and the keys that say which are no reading."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import msgpack
import numpy as np
import pytest

from sigstream.config.file import check_config
from sigstream.config.reading import ReadingSettings
from sigstream_pipelines import ConfigError
from support.reading import Feed

MARCH_1 = datetime(2025, 3, 1, 8, 15, tzinfo=UTC).timestamp()
DAY = 86_400


NO_NUMBERS = 'nan -nan NAN inf -inf INF ovf -nan(ind) 1.#INF00 -1.#IND NaN Infinity 1e999 "n/a"'


@pytest.mark.parametrize("token", NO_NUMBERS.split())
def test_one_sensors_failure_does_not_cost_the_others_reading(token):
    payload = f'{{"note": "a nan, \\" inf", "t1": {token}, "t2": 3.5}}'.encode()
    feed = Feed("t1", "t2")
    assert feed.rows(payload) == [[None, 3.5]]
    assert feed.documents(payload)[0]["note"] == 'a nan, " inf'


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("18.4 °C", 18.4), ("18.4°C", 18.4), ("−3 ℃", -3), ("55%", 55), ("55 %RH", 55),
        ("230V", 230), ("1.5e3 W", 1500), ("12 m3/h", 12), ("9.81 m/s²", 9.81), ("7 µg/m³", 7),
        ("1013\xa0hPa", 1013), ("21 deg C", 21), ("-71 dBm", -71), ("5eV", 5),
        (True, 1), (False, 0), ("ON", 1), ("off", 0), ("True", 1), ("closed", 0),
    ],
)  # fmt: skip
def test_units_and_switches(text, value):
    bare = str(text).encode()
    assert Feed().rows({"value": text}, {"value": [text]}, bare) == [[value]] * 3


@pytest.mark.parametrize(
    "text", ["0x1F", "1h30m", "12:30", "3 of 5", "2024-01-01", "1.2.3", "33.9°S", "V230", "1,5 V"]
)
def test_text_that_only_starts_like_a_number_is_refused(text):
    assert "is not a number" in Feed().refusal({"value": text})


def test_a_change_of_unit_is_refused_but_not_one_of_its_spelling():
    feed = Feed("a", "b")
    assert len(feed.rows({"a": "18 °C"}, {"a": "19℃", "b": "1 kW"}, {"a": 20})) == 3
    assert "a: the unit changed from °C to °F" in feed.refusal({"a": "66 °F"})
    assert "from kW to W" in feed.refusal({"b": "900 W"})
    assert feed.rows({"a": "21°C"}) == [[21, None]]


def test_a_refused_message_teaches_no_unit():
    feed = Feed("a", "b")
    feed.refusal({"a": "66 °F", "b": "junk"})
    assert feed.rows({"a": "18 °C"}) == [[18, None]]


@pytest.mark.parametrize("wrap", [list, lambda v: np.array(v, "<f4").tobytes()])
@pytest.mark.parametrize(
    ("keys", "kept"),
    [
        ({"valid": [-40, 85]}, [85, None, None, 19.5]),
        ({"valid": [-100, float("inf")], "invalid": [-99.9, 85]}, [None, None, None, 19.5]),
        ({"invalid": {"value": [85, -127, -99.9]}}, [None, None, None, 19.5]),
    ],
)
def test_valid_and_invalid_make_samples_missing(keys, kept, wrap):
    values = [85, -127, -99.9, 19.5]
    together = msgpack.packb({"value": wrap(values), "dtype": "float32"})
    apart = [{"value": value} for value in values]
    assert Feed(**keys).rows(together) == Feed(**keys).rows(*apart) == [[v] for v in kept]


def test_each_field_has_its_own_rule_and_text_can_be_invalid():
    feed = Feed("t.c", "rh", valid={"rh": [0, 100]}, invalid={"t": {"c": [85, "Err"]}})
    messages = {"t": {"c": 85}, "rh": 85}, {"t": {"c": 101}, "rh": 101}, {"t": {"c": "ERR"}}
    assert feed.rows(*messages, {"rh": 1e300}) == [[None, 85], [101, None], *[[None, None]] * 2]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"valid": [5, 1]}, r"valid: should be \[low, high\]"),
        ({"valid": {"value": 3}}, r"valid: should be \[low, high\]"),
        ({"invalid": [[1]]}, "invalid: should be a list"),
        ({"where": "a"}, "where: should be a table"),
        ({"stream_by": []}, "stream_by: should be a key"),
        ({"payload": "sparkplug", "stream_by": "id"}, "stream_by: has no meaning"),
    ],
)
def test_a_wrong_key_is_explained(keys, cause):
    with pytest.raises(ConfigError, match=rf"pipelines\.p\.{cause}"):
        check_config({"pipelines": {"p": {"input": "a", "stages": [], **keys}}})


def test_a_rule_for_no_field_is_explained():
    with pytest.raises(ConfigError, match=r"valid\.valeu: is not a field; did you mean 'value'"):
        Feed(valid={"valeu": [0, 1]})


def test_settings_survive_being_dumped():
    settings = ReadingSettings(where={"a": {"b": [1, True]}}, invalid=85, valid=[0, 1])
    assert ReadingSettings(**settings.model_dump()) == settings


@pytest.mark.parametrize("key", ["rate", "seq", "dtype"])
@pytest.mark.parametrize("own", [-2.5, "2 mm/h"])
def test_a_devices_own_keys_are_left_alone_on_request(key, own):
    message = {key: own, "value": 3}
    assert Feed().refusal(message).endswith("set envelope = false")
    for feed in (Feed(envelope=False), Feed("value", key)):
        (reading,) = feed.readings(message)
        assert (reading.values[0, 0], reading.rate, reading.seq) == (3, None, None)


def test_a_seq_that_could_be_ours_is_not_without_the_envelope():
    assert Feed(envelope=False).readings({"seq": 5, "value": 1})[0].seq is None


def times(stamps, **keys):
    feed = Feed(time="t", **keys)
    return [moment for moment, _ in feed.timed(*({"t": t, "value": 1} for t in stamps))]


@pytest.mark.parametrize(
    "stamp",
    [
        "20250301081500", 20250301081500, "20250301081500000", "202503010815", "20250301T081500Z",
        "2025/03/01 8:15", "01.03.2025 08:15:00", "1 Mar 2025 08:15", "March 1, 2025, 8:15 AM",
        "Sat, 01 Mar 2025 08:15:00 GMT", "2025-03-01 09:15:00 +0100", "2025-3-1 8:15:00 UTC",
    ],
)  # fmt: skip
def test_further_spellings_of_an_instant(stamp):
    assert times([stamp]) == [MARCH_1]


def test_digits_that_count_are_not_taken_for_a_date():
    assert times(["20250300", "20250301"]) == [20250300, 20250301]
    assert times(["20250301081500"], time_unit="us") == [20250301.0815]


def test_a_stream_learns_which_way_round_its_dates_are():
    assert "date_order" in Feed(time="t").refusal({"t": "01/03/2025", "value": 1})
    assert times(["28/02/2025 08:15", "01/03/2025 08:15"]) == [MARCH_1 - DAY, MARCH_1]
    assert times(["2/28/2025 8:15 PM", "3/1/2025 12:15 AM"]) == [
        MARCH_1 - DAY / 2,
        MARCH_1 - DAY / 3,
    ]
    feed = Feed(time="t", date_order="month-first")
    assert feed.timed({"t": "03-01-2025 08:15", "value": 1}) == [(MARCH_1, 1)]
    assert "with the month first" in feed.refusal({"t": "28/02/2025", "value": 1})


@pytest.mark.parametrize("step_s", [1, 600, 1800, 2700, 3600])
@pytest.mark.parametrize(
    ("zone", "change"),
    [("Europe/Vienna", "2025-10-26T01:00Z"), ("Australia/Lord_Howe", "2025-04-05T15:00Z")],
)
def test_local_times_run_on_through_the_hour_that_occurs_twice(zone, change, step_s):
    start = datetime.fromisoformat(change)
    true = [start + timedelta(seconds=step_s * step) for step in range(-8, 8)]
    local = [moment.astimezone(ZoneInfo(zone)).strftime("%F %T") for moment in true]
    assert times(local, timezone=zone) == [moment.timestamp() for moment in true]


def test_a_repeated_or_slightly_late_time_stays_in_its_hour():
    clocks = ["02:50:00", "02:50:10", "02:50:10", "02:50:05", "02:00:00", "02:10:00", "02:09:50"]
    found = times([f"2025-10-26 {clock}" for clock in clocks], timezone="Europe/Vienna")
    assert [moment - found[0] for moment in found] == [0, 10, 10, 5, 600, 1200, 1190]
