"""`sigstream plan`: what a config costs."""

import math
import re
import time
from dataclasses import replace
from typing import Annotated

import numpy as np
import typer

from sigstream.commands.options import ConfigFile
from sigstream.commands.terminal import printable, say
from sigstream.config.file import load_config
from sigstream.errors import UserError
from sigstream.messages.times import PER_SECOND
from sigstream.monitoring.compiling import warm_up
from sigstream.streams.route import build_routes
from sigstream.streams.state_codec import pack_state
from sigstream_pipelines import BadInput
from sigstream_pipelines.chain import Step

_TIMING_S = 0.25


def plan(
    config: ConfigFile,
    deadline: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The time allowed for a sample, such as 0.001 or 50us."),
    ] = None,
) -> None:
    """Report what each stage costs on this machine, and on the emulated ones.

    Each stage is timed on a block of typical samples. The service's work on messages is extra.
    """
    seconds = None if deadline is None else _parse_duration(deadline)
    routes = build_routes(load_config(config))
    warm_up([route.pipeline for route in routes.values()], say)
    for name, route in routes.items():
        for index, step in enumerate(route.pipeline.steps):
            rows = _measure(step, seconds) | step.config.plan(step.context, seconds)
            print(printable(f"pipelines.{name}.stages[{index}]: {step.type}"))
            width = max(map(len, rows))
            for label, text in rows.items():
                print(printable(f"  {label:<{width}}  {text}"))
            print(flush=True)


def _parse_duration(text: str) -> float:
    number, unit = re.findall(r"^(.*?)([mun]?s)?$", text.strip().replace("µ", "u"), re.DOTALL)[0]
    try:
        seconds = float(number) / PER_SECOND[unit or "s"]
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise UserError("--deadline should be a time above 0, such as 0.001, 10ms or 50us")
    return seconds


def _measure(step: Step, deadline: float | None) -> dict[str, str]:
    block = step.config.example(step.context)
    span = np.ptp(block.t) * len(block) / max(1, len(block) - 1)
    stage = step.config.create(step.context)
    try:
        stage.process(block)  # A stream's first block also sets it up.
        rounds, began = 0, time.process_time()
        while (spent := time.process_time() - began) < _TIMING_S:
            rounds += 1
            stage.process(replace(block, t=block.t + rounds * span))
    except BadInput as error:
        return {"here": f"not measured: {error}"}
    cost = spent / (rounds * len(block))
    rows = {"here": f"{_duration(cost)} a sample, or {1 / cost:,.0f} samples a second on one core"}
    if block.rate:
        rows["load"] = f"{100 * cost * block.rate:.2g}% of a core for a stream at {block.rate:g} Hz"
    if deadline:
        verdict = "met" if cost <= deadline else "missed"
        rows["deadline here"] = f"{verdict}: {_duration(cost)} of {_duration(deadline)} on average"
    rows["saved state"] = f"{len(pack_state(stage.save())):,} bytes a stream"
    return rows


def _duration(seconds: float) -> str:
    unit = next((name for name, count in PER_SECOND.items() if seconds * count >= 1), "ns")
    return f"{float(f'{seconds * PER_SECOND[unit]:.3g}'):g} {unit.replace('u', 'µ')}"
