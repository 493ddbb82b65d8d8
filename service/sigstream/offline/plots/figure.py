"""Draws traces as panels over one time axis."""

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
from sigstream.offline.plots.traces import Trace, Traces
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

Clock = Callable[[Floats], Any]


def check_destination(path: Path) -> None:
    """Raise `UserError` now, and not after the whole file has been run."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:
        raise UserError(f"--plot: {path} should end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise UserError(f"--plot: there is no folder {path.parent}")


def save_figure(traces: Traces, title: str, unit: str, path: Path) -> None:
    """`unit` is that of the time axis, unless the times are dates."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
        figure = draw(traces, title, unit)
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise UserError(f"can't write {path}: {error.strerror}") from None


def draw(traces: Traces, title: str, unit: str) -> Figure:
    panels = _panels(traces)
    figure = Figure(figsize=(10, 1.6 + 1.9 * len(panels)), layout="constrained")
    figure.suptitle(printable(title))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (label, panel) in zip(column, panels, strict=True):
        panel(axes)
        axes.set_ylabel(printable(label))
        if len(axes.get_legend_handles_labels()[0]) > 1 or panel.func is _decisions:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    column[-1].set_xlabel("time (UTC)" if _are_dates(traces) else unit)
    figure.align_ylabels()
    return figure


def _panels(traces: Traces) -> list[tuple[str, partial[None]]]:
    clock: Clock = _as_dates if _are_dates(traces) else np.asarray
    panels = []
    if traces.levels:
        panels.append(("level (dB of full scale)", partial(_curves, clock, traces.levels)))
    if traces.erle:
        panels.append(("ERLE (dB)", partial(_curves, clock, traces.erle)))
    names = list({**traces.inputs, **traces.states})
    if len(names) > _MOST_STATES:
        say(f"warning: the plot shows the first {_MOST_STATES} of {len(names)} signals")
    for name in names[:_MOST_STATES]:
        panel = partial(_state, clock, traces.inputs.get(name), traces.states.get(name, {}))
        panels.append((name, panel))
    if traces.decisions or traces.evidence:
        panels.append(("log-likelihood ratio", partial(_decisions, clock, traces)))
    if not panels:
        raise UserError("there is nothing to plot: the file is too short for any output")
    return panels


def _are_dates(traces: Traces) -> bool:
    times = [trace.columns[0] for trace in {**traces.inputs, **traces.levels}.values()]
    return bool(times) and _DATES[0] < times[0].min() and times[0].max() < _DATES[1]


def _as_dates(t: Floats) -> Any:
    return (t * 1e6).astype("datetime64[us]")


def _curves(clock: Clock, curves: dict[str, Trace], axes: Axes) -> None:
    for name, trace in curves.items():
        t, values = trace.columns
        axes.plot(clock(t), values, color=_COLOURS.get(name), linewidth=0.8, label=printable(name))


def _state(clock: Clock, measured: Trace | None, estimated: dict[str, Trace], axes: Axes) -> None:
    if measured:
        t, values = measured.columns
        size = 4 if len(t) < 1_000 else 1.5
        axes.plot(clock(t), values, ".", ms=size, color=_GREY, label="input", rasterized=True)
    bands = []
    for kind, trace in estimated.items():
        t, x, std = trace.columns
        known = np.isfinite(std).any()
        axes.plot(clock(t), x, color=_COLOURS[kind], label=f"{kind} ± 2σ" if known else kind)
        bands.append((clock(t), x - 2 * std, x + 2 * std, _COLOURS[kind]))
    # The first few samples' bands can be far wider than the rest, and must not set the scale.
    limits = [*axes.get_ylim()]
    for t, low, high, colour in bands:
        axes.fill_between(t, low, high, color=colour, alpha=0.18, linewidth=0, rasterized=True)
        if np.isfinite(low).any():
            limits += [np.nanpercentile(low, 5), np.nanpercentile(high, 95)]
    axes.set_ylim(min(limits), max(limits))


def _decisions(clock: Clock, traces: Traces, axes: Axes) -> None:
    axes.axhline(0, color=_GREY, linewidth=0.8)
    _curves(clock, traces.evidence, axes)
    for name, trace in traces.decisions.items():
        t, llr = trace.columns
        marker, colour = ("^", _ORANGE) if llr[0] > 0 else ("v", _BLUE)
        axes.plot(clock(t), llr, marker, ms=5, color=colour, label=printable(name))
