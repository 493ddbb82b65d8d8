import json
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.detection import fit_table
from support.stages import joined, run

EXAMPLES = Path(__file__).parents[3] / "examples"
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


def test_the_monitor_finds_the_worn_day():
    later = read(EXAMPLES / "machine-monitor/later.csv")
    events = run(Pipeline(stages("machine-monitor")), later)
    assert joined(events, "decision", "decision").tolist() == ["sound", "worn", "sound"]
    delays = joined(events, "decision", "t") - [instant(f"2025-03-{day}") for day in (10, 12, 13)]
    assert 0 <= delays.min() <= delays.max() < 8 * HOUR


def test_the_monitors_config_is_what_the_fit_gives():
    worn, sound = (read(EXAMPLES / f"machine-monitor/{name}.csv") for name in ("worn", "sound"))
    fitted, (shipped,) = fit_table(worn, sound, ("worn", "sound")), stages("machine-monitor")
    for key in ("h1", "h2"):
        for number in ("diffusion", "noise"):
            assert fitted[key][number] == pytest.approx(shipped[key][number], rel=0.01)


def test_a_network_taught_on_the_first_quarter_finds_the_real_machines_later_faults(data):
    name = "machine_temperature_system_failure.csv"
    readings = read(data / "sensors" / name)
    labels = json.loads((data / "sensors/windows.json").read_text())[name]
    windows = [[instant(edge) for edge in window] for window in labels]
    early, late = readings[: len(readings) // 4], readings[len(readings) // 4 :]
    marked = np.any([(low <= early.t) & (early.t <= high) for low, high in windows], axis=0)
    faulty, normal = (Block.of(early.values[rows], early.t[rows]) for rows in (marked, ~marked))
    table = fit_table(faulty, normal, ("faulty", "normal"), "network")
    events = run(Pipeline([table | {"false_alarm_interval": 720 * HOUR}]), late)
    alarms = [event.fields["t"] for event in events if event.fields["decision"] == "faulty"]
    assert all(any(low <= t <= high for t in alarms) for low, high in windows[2:])
    assert len(alarms) <= 8
