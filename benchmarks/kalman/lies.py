"""Spoilt real series, beside the usual cures: `python -m benchmarks.kalman.lies DATA [SEED]`.

Every method uses the model that `fit` finds for the clean series, and is compared with the plain
filter's run on that series. The stage has `gate = 5`, and is told of angles and stated noise. Each
peer gets whichever of its settings does best on each kind of lie.
"""

import sys
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter as FilterPy
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.kalman.series import LIES, load, load_others
from sigstream_pipelines import Block, Pipeline
from sigstream_pipelines.kalman.fit import fit_table

GATE, DRAWS, WINDOWS = 5, 3, (3, 5, 7, 13, 31)


def fitted(series):
    table = {"model": "gps" if series.on_earth else "level"}
    table = fit_table(Block.of(series.y, series.t), table, fields(series))
    return {key: value for key, value in table.items() if key != "gate"}


def fields(series):
    return ["lat", "lon"] if series.on_earth else ["value"]


def stage(table, series, **keys):
    """Estimates of what is measured, their standard deviations, and the innovations."""
    y = series.y
    if keys and series.stated is not None:
        y, keys = np.column_stack([y, series.stated]), keys | {"std_field": "std"}
    if keys and series.period:
        keys["wrap"] = float(series.period)
    [step] = Pipeline([table | keys], fields(series)).steps
    output = step.config.create(step.context).process(Block.of(y, series.t))
    found, width = output.events[0].fields, series.y.shape[1]
    return found["x"][:, :width], found["std"][:, :width], output.signals["innovation"].values


def trailing(y, window):
    """Each sample's window, which is shorter at the start. A live filter can't look ahead."""
    return sliding_window_view(
        np.pad(y, ((window - 1, 0), (0, 0)), constant_values=np.nan), window, 0
    )


def median(window, table, series):
    return then_plain(np.nanmedian(trailing(series.y, window), axis=2), table, series)


def hampel(window, table, series):
    windows = trailing(series.y, window)
    middle = np.nanmedian(windows, axis=2)
    spread = 1.4826 * np.nanmedian(np.abs(windows - middle[..., np.newaxis]), axis=2)
    y = np.where(np.abs(series.y - middle) > 3 * spread, middle, series.y)
    return then_plain(y, table, series)


def then_plain(y, table, series):
    """An ordinary Kalman filter follows, which takes a stamp that goes back as now."""
    y = y + 1e-12 * (y == 0)  # The stage would know 0, 0 for no fix.
    return stage(table, replace(series, y=y, t=np.maximum.accumulate(series.t)))[0]


def plain_gate(table, series):
    """filterpy, started at the first reading, skipping what is over `GATE` from its prediction."""
    axes, order = series.y.shape[1], 1 + series.on_earth
    y, peer = (series.y - series.y[-1]) * series.metres, FilterPy(axes * order, axes)
    peer.H, peer.R = np.eye(axes * order)[::order], table["R"] * np.eye(axes)
    peer.x, peer.P = peer.H.T @ y[0], np.diag(np.tile([table["R"], 1e4][:order], axes))
    x, steps = [y[0]], {}
    for dt, reading in zip(np.diff(np.maximum.accumulate(series.t)), y[1:], strict=True):
        if dt not in steps and order == 1:
            steps[dt] = np.eye(1), table["Q"] * dt
        elif dt not in steps:
            Q = Q_continuous_white_noise(2, dt, table["Q"], block_size=2)
            steps[dt] = np.kron(np.eye(2), [[1, dt], [0, 1]]), Q
        peer.predict(F=steps[dt][0], Q=steps[dt][1])
        error, variance = reading - peer.H @ peer.x, peer.P[0, 0] + table["R"]
        if error @ error <= GATE**2 * variance:
            peer.update(reading)
        x.append(peer.H @ peer.x)
    return np.array(x) / series.metres + series.y[-1]


PEERS = {
    "median": [partial(median, window) for window in WINDOWS],
    "Hampel": [partial(hampel, window) for window in WINDOWS],
    "filterpy, plain gate": [plain_gate],
}


def prepared(series):
    """The series with the size of its innovations, its model, and its clean estimates."""
    table = fitted(series)
    clean, _, innovation = stage(table, series)
    sigma = np.nanquantile(np.abs(innovation * series.metres), 0.9) / 1.645
    return replace(series, sigma=sigma / series.metres), table, clean


def apart(x, clean, series):
    period = series.period
    return np.abs((x - clean + period / 2) % period - period / 2 if period else x - clean)


def measure(every, seed):
    """Mean errors by lie, method, setting and series; and the share of samples within 3 std."""
    errors, covered = defaultdict(lambda: defaultdict(list)), defaultdict(list)
    for series, table, clean in map(prepared, every):
        for lie, spoil in {"none": lambda series, _: series, **LIES}.items():
            for draw in range(1 if lie == "none" else DRAWS):
                if (spoilt := spoil(series, np.random.default_rng([seed, draw]))) is None:
                    continue
                rows = slice(None) if spoilt.live is None else spoilt.live
                x, std, _ = stage(table, spoilt, gate=GATE)
                found = {("sigstream", 0): x}
                for peer, settings in PEERS.items():
                    found |= {(peer, i): run(table, spoilt) for i, run in enumerate(settings)}
                for method, estimates in found.items():
                    off = np.linalg.norm(
                        apart(estimates[rows], clean, spoilt) / series.sigma, axis=1
                    )
                    errors[lie, *method][series.name].append(np.nanmean(off))
                inside = ~(apart(x[rows], clean, spoilt) > 3 * std[rows]).any(axis=1)
                covered[lie, series.name].append(inside.mean())
    return errors, covered


def report(every, seed):
    errors, covered = measure(every, seed)
    methods = ["sigstream", *PEERS]
    print(f"\n{', '.join(series.name for series in every)}\n")
    print(f"| lie | {' | '.join(methods)} | series won | within 3 `std`, worst series |")
    print("|---" * (len(methods) + 3) + "|")
    for lie in ["none", *LIES]:
        if not (shares := [np.mean(found) for key, found in covered.items() if key[0] == lie]):
            continue
        best = []
        for method in methods:
            settings = [by_series for key, by_series in errors.items() if key[:2] == (lie, method)]
            means = [np.mean(list(by_series.values()), axis=1) for by_series in settings]
            best.append(min(means, key=np.mean))
        won = f"{(best[0] <= np.min(best[1:], axis=0) + 1e-4).sum()} of {len(best[0])}"
        cells = " | ".join(f"{means.mean():.3g}" for means in best)
        print(f"| {lie} | {cells} | {won} | {min(shares):.1%} |")


def main(data, seed="0"):
    for loader in load, load_others:
        report(loader(Path(data)), int(seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
