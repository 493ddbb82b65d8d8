"""Live calls: a real recording in 10 ms messages through `echo`, at 4,096 taps.

python -m benchmarks.service.calls DATA [--streams 1 12 24] [--seconds 30] [--earlier PYTHON]

Latency runs from sending a message until all of it is back cleaned. All calls play one recording,
so with `--apart 0` their dearest steps fall at the same moments.
"""

import argparse
import time
from collections import defaultdict
from importlib.resources import files
from pathlib import Path

import msgpack
import numpy as np
import soundfile

from benchmarks.service import rig
from benchmarks.service.lean import LeanClient, publish_packet
from support.broker import wait_for

RATE, FRAME = 16_000, 160
PHASES = 5  # The devices send at so many different moments within a frame.
ECHO_ONLY = '[pipelines.intercom]\ninput = "intercoms/+/audio"\nstages = [{type = "echo"}]'


def payloads_of(data: Path, seconds: float) -> list[bytes]:
    far, mic = (
        soundfile.read(data / f"calls/long-double-talk.{side}.flac", dtype="int16")[0]
        for side in ("far", "mic")
    )
    payloads = []
    for step in range(int(min(len(far), len(mic), seconds * RATE)) // FRAME):
        frame = slice(step * FRAME, (step + 1) * FRAME)
        audio = {"far": far[frame].tobytes(), "mic": mic[frame].tobytes()}
        payloads.append(msgpack.packb({"seq": step, "rate": RATE, **audio}))
    return payloads


def measure(config: str, python: Path | None, payloads: list[bytes], starts: list[int]) -> str:
    """`starts` holds the frame at which each call begins."""
    streams, phases = len(starts), min(len(starts), PHASES)
    firsts = [start * phases + stream % phases for stream, start in enumerate(starts)]
    ticks = [b""] * ((max(starts) + len(payloads)) * phases)
    for stream, first in enumerate(firsts):
        for step, payload in enumerate(payloads):
            packet = publish_packet(f"intercoms/{stream}/audio", payload, step * streams + stream)
            ticks[first + step * phases] += packet

    with rig.service(config, python) as (broker, served):
        client, sent = LeanClient(broker.port, "sigstream/intercom/audio/#"), []
        cpu, stolen = rig.cpu_seconds(served), rig.stolen_seconds()
        for tick in rig.paced(len(ticks), phases * RATE / FRAME):
            sent.append(time.monotonic())
            client.send(ticks[tick])
        time.sleep(0.2)
        samples = streams * len(payloads) * FRAME
        wait_for(lambda: served.metric("sigstream_samples_total") == samples)
        cpu, stolen = rig.cpu_seconds(served) - cpu, rig.stolen_seconds() - stolen
        time.sleep(0.3)
        memory, outputs = rig.megabytes(served), defaultdict(list)
        for topic, payload, arrival in client.finish():
            length = len(msgpack.unpackb(payload)["samples"]) // 2
            outputs[int(topic.rpartition("/")[2])].append((length, arrival))

    latencies = []
    for stream, first in enumerate(firsts):
        lengths, came = np.transpose(outputs[stream])
        # For each input message, the output that completes its cleaned audio.
        ends = np.cumsum(lengths)
        completed = np.searchsorted(ends, FRAME * np.arange(1, ends[-1] // FRAME + 1))
        latencies += list(came[completed] - sent[first::phases][: len(completed)])
    seconds = len(payloads) * FRAME / RATE
    return (
        f"{cpu / seconds:.3f} cores, {memory:.0f} MB; {rig.percentiles_ms(np.array(latencies))};"
        f" the host withheld {stolen / seconds:.2f} cores"
    )


def main(
    data: Path, streams: list[int], seconds: float, apart: float, demo: bool, earlier: Path | None
) -> None:
    config = (files("sigstream.demo") / "intercom.toml").read_text() if demo else ECHO_ONLY
    payloads = payloads_of(data, seconds)
    for count in streams:
        starts = [int(apart * RATE / FRAME * stream / count) for stream in range(count)]
        for name, python in [("sigstream", None), ("earlier", earlier)][: 1 + bool(earlier)]:
            print(f"{name}, {count}: {measure(config, python, payloads, starts)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--streams", type=int, nargs="+", default=[1])
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--apart", type=float, default=3, help="seconds over which calls begin")
    parser.add_argument("--demo", action="store_true", help="use all the demo's stages")
    parser.add_argument("--earlier", type=Path, help="the interpreter of an earlier release")
    main(**vars(parser.parse_args()))
