import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection import fit_table
from support.stages import joined, run

EXAMPLES = Path(__file__).parents[3] / "examples"
MONITOR = EXAMPLES / "machine-monitor"
HOUR = 3_600


def stages(example):
    config = tomllib.loads((EXAMPLES / example / "config.toml").read_text())
    (pipeline,) = config["pipelines"].values()
    return pipeline["stages"]


def instant(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def read(path, time=instant):
    t, values = np.loadtxt(path, delimiter=",", skiprows=1, converters={0: time}).T
    return Block.of(values, t)


def test_the_radar_says_ship_and_then_chaff():
    events = run(Pipeline(stages("radar")), read(EXAMPLES / "radar/returns.csv", float))
    said, t = (joined(events, "decision", field) for field in ("decision", "t"))
    assert len(said) >= 8
    assert said.tolist() == np.where(t < 0.6, "ship", "chaff").tolist()


def test_the_monitor_reports_the_night_when_the_machine_was_left_running():
    events = run(Pipeline(stages("machine-monitor")), read(MONITOR / "readings.csv"))
    delays = joined(events, "decision", "t") - instant("2025-03-23 19:00")
    assert 0 <= delays[0] < HOUR
    assert delays[-1] < 14 * HOUR


def test_the_monitors_recordings_find_the_worn_day():
    worn, sound, later = (read(MONITOR / f"{name}.csv") for name in ("worn", "sound", "later"))
    table = fit_table(worn, sound, ("worn", "sound")) | {"false_alarm_interval": 720 * HOUR}
    events = run(Pipeline([table]), later)
    assert joined(events, "decision", "decision").tolist() == ["sound", "worn", "sound"]
    delays = joined(events, "decision", "t") - [instant(f"2025-03-{day}") for day in (10, 12, 13)]
    assert 0 <= delays.min() <= delays.max() < 8 * HOUR
