"""Draws curves as panels over one time axis."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sigstream.commands.terminal import printable, say
from sigstream.errors import UserError
from sigstream.offline.plots.curves import Curve, Curves
from sigstream_pipelines.block import Floats

_MOST_STATES = 12
_DATES = (1e8, 1e11)  # Times between 1973 and 5138 are shown as dates.
_GREY, _BLUE, _ORANGE = "#9a9a9a", "#0072b2", "#d55e00"
_COLOURS = {
    "far": "#e6c27a",
    "mic": _GREY,
    "so far": _GREY,
    "cleaned": _BLUE,
    "estimate": _BLUE,
    "smoothed": _ORANGE,
}
_STYLE: dict[Any, Any] = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "text.parse_math": False,  # Names are the user's text.
}

TimeAxis = Callable[[Floats], Any]


def check_destination(path: Path) -> None:
    """Raise `UserError` now, and not after the whole file has been run."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise UserError(f"--plot: {path} should end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise UserError(f"--plot: there is no folder {path.parent}")


def save_figure(curves: Curves, title: str, unit: str, path: Path) -> None:
    """`unit` is that of the time axis, unless the times are dates."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        figure = draw(curves, title, unit)
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise UserError(f"can't write {path}: {error.strerror}") from None


def draw(curves: Curves, title: str, unit: str) -> Figure:
    panels = _panels(curves)
    figure = Figure(figsize=(10, 1.6 + 1.9 * len(panels)), layout="constrained")
    figure.suptitle(printable(title))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, panel) in zip(column, panels, strict=True):
        panel(axes)
        axes.set_ylabel(printable(label))
        if len(axes.get_legend_handles_labels()[0]) > 1 or panel.func is _decisions:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    column[-1].set_xlabel("time (UTC)" if _are_dates(curves) else unit)
    figure.align_ylabels()
    return figure


def _panels(curves: Curves) -> list[tuple[str, partial[None]]]:
    when: TimeAxis = _as_dates if _are_dates(curves) else np.asarray
    panels = []
    if curves.levels:
        panels.append(("level (dB of full scale)", partial(_lines, when, curves.levels)))
    if curves.erle:
        panels.append(("ERLE (dB)", partial(_lines, when, curves.erle)))
    names = list({**curves.inputs, **curves.states})
    if len(names) > _MOST_STATES:
        say(f"warning: the plot shows the first {_MOST_STATES} of {len(names)} signals")
    for name in names[:_MOST_STATES]:
        panels.append((name, partial(_signal, when, curves, name)))
    if curves.decisions or curves.evidence:
        label = "log of the statistic" if curves.alarms else "log-likelihood ratio"
        panels.append((label, partial(_decisions, when, curves)))
    if not panels:
        raise UserError("there is nothing to plot: the file is too short for any output")
    return panels


def _are_dates(curves: Curves) -> bool:
    times = [curve.columns[0] for curve in {**curves.inputs, **curves.levels}.values()]
    return bool(times) and _DATES[0] < times[0].min() and times[0].max() < _DATES[1]


def _as_dates(t: Floats) -> Any:
    return (t * 1e6).astype("datetime64[us]")


def _lines(when: TimeAxis, named: dict[str, Curve], axes: Axes) -> None:
    for name, curve in named.items():
        t, values = curve.columns
        axes.plot(when(t), values, color=_COLOURS.get(name), linewidth=0.8, label=printable(name))


def _signal(when: TimeAxis, curves: Curves, name: str, axes: Axes) -> None:
    measured = curves.inputs.get(name)
    _state(when, measured, curves.states.get(name, {}), axes)
    if measured and name in curves.alarms:
        _alarms(when, curves.alarms[name], measured.columns[0].max(), axes)


def _alarms(when: TimeAxis, alarms: Curve, end: float, axes: Axes) -> None:
    """A line at each surprise, and shade over each abnormal spell."""
    t, raised = alarms.columns
    across: dict[str, Any] = {"color": _ORANGE, "transform": axes.get_xaxis_transform()}
    if np.isnan(raised).any():
        axes.vlines(when(t[np.isnan(raised)]), 0, 1, linewidth=0.8, label="anomaly", **across)
    if (raised == 1).any():
        times, heights = when(np.append(t, end)), np.append(raised, raised[-1])
        axes.fill_between(
            times, 0, heights, step="post", alpha=0.2, linewidth=0, label="abnormal", **across
        )


def _state(when: TimeAxis, measured: Curve | None, estimated: dict[str, Curve], axes: Axes) -> None:
    if measured:
        t, values = measured.columns
        size = 4 if len(t) < 1_000 else 1.5
        axes.plot(when(t), values, ".", ms=size, color=_GREY, label="input", rasterized=True)
    bands = []
    for kind, curve in estimated.items():
        t, x, std = curve.columns
        known = np.isfinite(std).any()
        axes.plot(when(t), x, color=_COLOURS[kind], label=f"{kind} ± 2σ" if known else kind)
        bands.append((when(t), x - 2 * std, x + 2 * std, _COLOURS[kind]))
    # The first few samples' bands can be far wider than the rest, and must not set the scale.
    limits = [*axes.get_ylim()]
    for t, low, high, colour in bands:
        axes.fill_between(t, low, high, color=colour, alpha=0.18, linewidth=0, rasterized=True)
        if np.isfinite(low).any():
            limits += [np.nanpercentile(low, 5), np.nanpercentile(high, 95)]
    axes.set_ylim(min(limits), max(limits))


def _decisions(when: TimeAxis, curves: Curves, axes: Axes) -> None:
    axes.axhline(0, color=_GREY, linewidth=0.8)
    _lines(when, curves.evidence, axes)
    for name, curve in curves.decisions.items():
        t, llr = curve.columns
        raised = name != "normal" if curves.alarms else llr[0] > 0
        marker, colour = ("^", _ORANGE) if raised else ("v", _BLUE)
        axes.plot(when(t), llr, marker, ms=5, color=colour, label=printable(name))
