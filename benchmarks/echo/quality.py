"""Echo removed and voice kept, beside SpeexDSP and WebRTC AEC3.

python -m benchmarks.echo.quality DATA [calls] [scene] [rooms]
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.echo.measures import erle, mos, sdr, seconds
from benchmarks.echo.peers import CANCELLERS, Canceller
from benchmarks.echo.scenes import NEAR_JOINS, call, given_scene, more_scenes

FAR_ONLY = ("far-only-clipped", "far-only-drift", "far-only-moving")
LONG = ("long-double-talk", "long-double-talk-moving")
DOUBLE_TALK = ("double-talk-a", "double-talk-a-moving", "double-talk-b", "double-talk-b-moving")
NEAR_ONLY = ("near-only", "near-only-headset")

_SETTLED, _BOTH_TALK = seconds(8, NEAR_JOINS), seconds(NEAR_JOINS)


def calls(data: Path, cancel: Canceller) -> dict[str, str]:
    erles, scores, sdrs = [], [], []
    for name in FAR_ONLY + LONG + DOUBLE_TALK + NEAR_ONLY:
        far, mic = call(data, name)
        cleaned = cancel(far, mic)
        if name in FAR_ONLY + LONG:
            erles.append(erle(mic, cleaned, seconds(0, 12 if name in LONG else None)))
        if name in LONG + DOUBLE_TALK:
            span = seconds(27 if name in LONG else 0)
            scores.append(mos(far[span], mic[span], cleaned[span]))
        if name in NEAR_ONLY:
            sdrs.append(sdr(mic, cleaned))
    echo_mos, voice_mos = np.mean(scores, axis=0)
    return {
        "ERLE, median": f"{np.median(erles):.1f}",
        "ERLE, worst": f"{min(erles):.1f}",
        "echo MOS": f"{echo_mos:.2f}",
        "voice MOS": f"{voice_mos:.2f}",
        "lone SDR": f"{min(sdrs):.1f}",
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
    parts = {part.__name__: part for part in (calls, scene, rooms)}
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
