"""Real series, and the ways in which sensors spoil them."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

METRES_A_DEGREE = 111_200.0
OTHERS = {
    "office": "ambient_temperature_system_failure",
    "taxis": "nyc_taxi",
    "traffic": "speed_7578",
    "load": "ec2_cpu_utilization_53ea38",
}


@dataclass(frozen=True)
class Series:
    """y: a row a sample. sigma: the size of a clean innovation, in the units of y.

    live: which rows are the clean series' own, in its order. Errors are taken at those.
    stated: each reading's own standard deviation, in metres for a track, or NaN.
    period: that of the readings, if they are angles.
    """

    name: str
    y: np.ndarray
    t: np.ndarray
    sigma: np.ndarray | None = None
    live: np.ndarray | None = None
    stated: np.ndarray | None = None
    period: float | None = None

    @property
    def on_earth(self):
        return self.y.shape[1] == 2

    @property
    def metres(self):
        """Units of error in one unit of each column."""
        if not self.on_earth:
            return np.ones(1)
        return METRES_A_DEGREE * np.array([1, np.cos(np.radians(np.median(self.y[:, 0])))])


def _seconds(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def _table(path, time, *columns):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return np.array([[row[c] for c in columns] for row in rows], float), [row[time] for row in rows]


def load(data):
    """The five series, without the few rows whose own stamps go back."""
    pattern = r'<trkpt lat="(.*?)" lon="(.*?)">.*?<time>(.*?)</time>'
    points = re.findall(pattern, (data / "tracks/cerknicko-jezero.gpx").read_text(), re.DOTALL)
    volume, years = _table(data / "kalman/nile.csv", "year", "volume")
    stamped = {
        "walk": (np.array([p[:2] for p in points], float), [p[2] for p in points]),
        "flight": _table(data / "tracks/UAV_Rot.csv", "time", "latitude", "longitude"),
        "temperature": _table(
            data / "sensors/machine_temperature_system_failure.csv", "timestamp", "value"
        ),
        "latency": _table(
            data / "sensors/ec2_request_latency_system_failure.csv", "timestamp", "value"
        ),
    }
    nile = Series("Nile", volume, np.array(years, float))
    return [nile, *(_forward(name, *columns, 4000) for name, columns in stamped.items())]


def load_others(data):
    """Five more, to report apart from those that the stage was developed on."""
    found = [
        _forward(name, *_table(data / f"faults/nab/{file}.csv", "timestamp", "value"), 1000)
        for name, file in OTHERS.items()
    ]
    gas, _ = _table(data / "faults/room/later-1.csv", "h1", "CO2")
    return [*found, Series("CO₂", gas[:1000], 60.0 * np.arange(1000))]


def load_more(data, start):
    """1,000 rows of NAB's other real series, and of each sensor of a pump and an office."""
    skipped = "art_", "machine_temperature", "ec2_request_latency", *OTHERS.values()
    found = [
        _forward(path.stem, *_table(path, "timestamp", "value"), None)
        for path in sorted((data / "faults/nab").glob("*.csv"))
        if not path.stem.startswith(skipped)
    ]
    for file, delimiter in ("skab/fault-free", ";"), ("room/later-1", ","):
        path = data / f"faults/{file}.csv"
        rows = np.genfromtxt(path, delimiter=delimiter, names=True)
        names = [name for name in rows.dtype.names if name not in ("datetime", "h1", "CO2")]
        t = np.arange(float(len(rows)))
        found += [Series(name, rows[name][:, np.newaxis], t) for name in names]
    part, whole = slice(start, start + 1000), [s for s in found if len(s.t) >= start + 1000]
    return [replace(each, y=each.y[part], t=each.t[part]) for each in whole]


def _forward(name, y, stamps, most):
    t = np.array([_seconds(stamp) for stamp in stamps])
    forward = t >= np.maximum.accumulate(t)
    return Series(name, y[forward][:most], t[forward][:most])


def wild(series, rng, count, least=10, most=1000):
    """Offsets of `least` to `most` innovations, evenly in the logarithm, in any direction."""
    way = rng.normal(size=(count, series.y.shape[1]))
    way /= np.linalg.norm(way, axis=1, keepdims=True)
    return way * series.sigma * np.exp(rng.uniform(np.log(least), np.log(most), (count, 1)))


def _starts(series, rng, spacing):
    """Rows about `spacing` apart, clear of both ends."""
    rows = np.arange(20, len(series.t) - spacing // 2 - 20, spacing)
    return rows + rng.integers(0, spacing // 2, len(rows))


def power_on(series, rng):
    y = series.y.copy()
    y[0] += wild(series, rng, 1, 100)[0]
    return replace(series, y=y)


def spikes(series, rng):
    y, rows = series.y.copy(), 1 + np.flatnonzero(rng.random(len(series.t) - 1) < 0.05)
    y[rows] += wild(series, rng, len(rows))
    return replace(series, y=y)


def runs(length):
    def spoil(series, rng):
        y, code = series.y.copy(), series.y[0] + wild(series, rng, 1, 500)[0]
        for start in _starts(series, rng, 100):
            y[start : start + length] = code
        return replace(series, y=y)

    return spoil


def garbage(series, rng):
    y = series.y.copy()
    for start in _starts(series, rng, 100):
        y[start : start + 6] += wild(series, rng, 6)
    return replace(series, y=y)


def no_fix(series, rng):
    if not series.on_earth:
        return None
    y = series.y.copy()
    for start in (0, *_starts(series, rng, 100)):
        y[start : start + 6] = 0
    return replace(series, y=y)


def stored(series, rng):
    """Stretches of 15 readings are sent again, 5 readings after their end."""
    rows = np.arange(len(series.t))
    starts = _starts(series, rng, 100)[::-1]
    for start in starts:
        rows = np.insert(rows, start + 20, np.arange(start, start + 15))
    live = np.unique(rows, return_index=True)[1]
    return replace(series, y=series.y[rows], t=series.t[rows], live=live)


def poor(series, rng):
    """One reading in ten is 3 to 300 times as noisy, and says so."""
    y, rows = series.y.copy(), 3 + np.flatnonzero(rng.random(len(series.t) - 3) < 0.1)
    stated, times = np.full(len(y), np.nan), np.exp(rng.uniform(np.log(3), np.log(300), len(rows)))
    y[rows] += rng.normal(size=y[rows].shape) * series.sigma * times[:, np.newaxis]
    stated[rows] = times * (series.sigma * series.metres)[0]
    return replace(series, y=y, stated=stated)


def wrapped(series, _):
    """An angle whose seam runs through the middle of the series."""
    if series.on_earth:
        return None
    seam, period = np.median(series.y), 4 * np.ptp(series.y)
    return replace(series, y=(series.y - seam) % period + seam, period=period)


LIES: dict[str, Callable] = {
    "a power-on value": power_on,
    "5% spikes": spikes,
    "runs of 3 error codes": runs(3),
    "runs of 6 error codes": runs(6),
    "runs of 15 error codes": runs(15),
    "runs of 6 spikes": garbage,
    "0, 0 for no fix": no_fix,
    "stored readings": stored,
    "poor readings that say so": poor,
    "an angle that wraps": wrapped,
}
