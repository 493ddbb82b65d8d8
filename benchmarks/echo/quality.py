"""Echo removed and voice kept, beside SpeexDSP and WebRTC AEC3.

python -m benchmarks.echo.quality DATA [removal] [interruption] [calls] [troubles] [scene] [rooms]

A cell with brackets is over all recordings, and then over those that no choice was based on.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.echo.measures import erle, level, mos, sdr, seconds
from benchmarks.echo.peers import CANCELLERS, Canceller
from benchmarks.echo.scenes import (
    CHOSEN_ON,
    NEAR_JOINS,
    call,
    given_scene,
    interruptions,
    more_scenes,
    solos,
)
from benchmarks.echo.troubles import troubles

LONG = ("long-double-talk", "long-double-talk-moving")
DOUBLE_TALK = ("double-talk-a", "double-talk-a-moving", "double-talk-b", "double-talk-b-moving")
NEAR_ONLY = ("near-only", "near-only-headset")

_SETTLED, _BOTH_TALK = seconds(8, NEAR_JOINS), seconds(NEAR_JOINS)


def summary(values: dict[str, float], of: Callable = np.mean, digits: int = 1) -> str:
    rest = [value for name, value in values.items() if name not in CHOSEN_ON]
    return f"{of(list(values.values())):.{digits}f} ({of(rest):.{digits}f})"


def removal(data: Path, cancel: Canceller) -> dict[str, str]:
    erles = {name: erle(mic, cancel(far, mic)) for name, far, mic in solos(data)}
    devices = {name: value for name, value in erles.items() if name.startswith("devices/far")}
    return {
        f"ERLE, median of {len(erles)}": summary(erles, np.median),
        "ERLE, worst": summary(erles, min),
        f"ERLE, mean of the {len(devices)} devices/far-only": summary(devices),
    }


def interruption(data: Path, cancel: Canceller) -> dict[str, str]:
    row = {}
    for under_db in (10, 20):
        sdrs, levels = {}, {}
        for name, made in interruptions(data, under_db):
            half = slice(len(made.mic) // 2, None)
            voice, cleaned = made.near[half], cancel(made.far, made.mic)[half]
            sdrs[name], levels[name] = sdr(voice, cleaned), level(voice, cleaned)
        row |= {f"SDR at −{under_db}": summary(sdrs), f"level at −{under_db}": summary(levels)}
    return row


def calls(data: Path, cancel: Canceller) -> dict[str, str]:
    echo_mos, voice_mos, sdrs = {}, {}, {}
    for name in LONG + DOUBLE_TALK + NEAR_ONLY:
        far, mic = call(data, name)
        cleaned, span, key = cancel(far, mic), seconds(27 if name in LONG else 0), f"calls/{name}"
        if name in NEAR_ONLY:
            sdrs[key] = sdr(mic, cleaned)
        else:
            echo_mos[key], voice_mos[key] = mos(far[span], mic[span], cleaned[span])
    return {
        "echo MOS": summary(echo_mos, digits=2),
        "voice MOS": summary(voice_mos, digits=2),
        "lone SDR, worst": summary(sdrs, min),
    }


def scene(data: Path, cancel: Canceller) -> dict[str, str]:
    given = given_scene(data)
    cleaned = cancel(given.far, given.mic)
    row = {
        "ERLE": erle(given.mic, cleaned, seconds(0, NEAR_JOINS)),
        "SDR in double talk": sdr(given.near[_BOTH_TALK], cleaned[_BOTH_TALK]),
    }
    changes = {f"{ppm:+} ppm": given.drifting(ppm) for ppm in (100, -100)}
    for name, changed in (changes | {"300 ms later": given.delayed(300)}).items():
        row[f"ERLE, {name}"] = erle(changed.mic, cancel(changed.far, changed.mic), _SETTLED)
    return {name: f"{value:.1f}" for name, value in row.items()}


def rooms(data: Path, cancel: Canceller) -> dict[str, str]:
    """ERLE from 8 to 16 s, and SDR in double talk."""
    row = {}
    for name, made in more_scenes(data):
        cleaned = cancel(made.far, made.mic)
        kept = sdr(made.near[_BOTH_TALK], cleaned[_BOTH_TALK])
        row[name] = f"{erle(made.mic, cleaned, _SETTLED):.1f} / {kept:.1f}"
    return row


def main() -> None:
    parts = {part.__name__: part for part in (removal, interruption, calls, troubles, scene, rooms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--only", nargs="+", choices=CANCELLERS, default=list(CANCELLERS))
    options = parser.parse_args()
    for part in options.parts or parts:
        columns = [parts[part](options.data, CANCELLERS[name]) for name in options.only]
        print(f"\n| {part} | {' | '.join(options.only)} |\n|---{'|---' * len(columns)}|")
        for measure in columns[0]:
            print(f"| {measure} | {' | '.join(column[measure] for column in columns)} |")


if __name__ == "__main__":
    main()
