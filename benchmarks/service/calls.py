"""Live calls: a real recording in 10 ms messages through the demo's pipeline, at 4,096 taps.

python -m benchmarks.service.calls DATA [--streams 12] [--seconds 30] [--echo-only]
    [--python OTHER] [--together]
"""

import argparse
import time
from collections import Counter
from importlib.resources import files
from pathlib import Path

import msgpack
import numpy as np
import soundfile

from benchmarks.echo.measures import erle
from benchmarks.service import rig
from benchmarks.service.lean import LeanClient, publish_packet
from support.broker import wait_for

RATE, FRAME = 16_000, 160
PHASES = 5  # The devices send at so many different moments within a frame.
FAR_ALONE = slice(0, 12 * RATE)
ECHO_ONLY = '[pipelines.intercom]\ninput = "intercoms/+/audio"\nstages = [{type = "echo"}]'


def main(
    data: Path, streams: int, seconds: float, echo_only: bool, python: Path | None, together: bool
) -> None:
    far, mic = (
        soundfile.read(data / f"calls/long-double-talk.{side}.flac", dtype="int16")[0]
        for side in ("far", "mic")
    )
    steps = int(min(len(far), len(mic), seconds * RATE)) // FRAME
    config = ECHO_ONLY if echo_only else (files("sigstream.demo") / "intercom.toml").read_text()
    ticks, phases = [], 1 if together else min(streams, PHASES)
    for step in range(steps):
        frame = slice(step * FRAME, (step + 1) * FRAME)
        audio = {"far": far[frame].tobytes(), "mic": mic[frame].tobytes()}
        payload = msgpack.packb({"seq": step, "rate": RATE, **audio})
        numbered = enumerate(range(step * streams, (step + 1) * streams))
        packets = [publish_packet(f"intercoms/{s}/audio", payload, n) for s, n in numbered]
        ticks += [b"".join(packets[phase::phases]) for phase in range(phases)]

    with rig.service(config, python) as (broker, served):
        client = LeanClient(broker.port, "sigstream/intercom/#")
        cpu_before, sent = rig.cpu_seconds(served), []
        stolen_before = rig.stolen_seconds()
        for step in rig.paced(len(ticks), phases * RATE / FRAME):
            sent.append(time.monotonic())
            client.send(ticks[step])
        stolen = rig.stolen_seconds() - stolen_before
        time.sleep(0.1)
        wait_for(lambda: served.metric("sigstream_samples_total") == streams * steps * FRAME)
        cpu = rig.cpu_seconds(served) - cpu_before
        time.sleep(0.5)
        memory, received = rig.megabytes(served), list(client.finish())

    whole = []
    for stream in range(streams):
        topic = f"sigstream/intercom/audio/{stream}"
        parts, came = zip(
            *(
                (np.frombuffer(msgpack.unpackb(payload)["samples"], "<i2"), arrival)
                for where, payload, arrival in received
                if where == topic
            ),
            strict=True,
        )
        # For each input message, the output that completes its cleaned audio.
        ends = np.cumsum([len(part) for part in parts])
        completed = np.searchsorted(ends, FRAME * np.arange(1, ends[-1] // FRAME + 1))
        whole += list(np.array(came)[completed] - sent[stream % phases :: phases][: len(completed)])
    cleaned = np.concatenate(parts)
    kinds = Counter(topic.split("/")[2] for topic, *_ in received)
    print(f"{streams} streams of {steps * FRAME / RATE:.1f} s; outputs: {dict(kinds)}")
    print(f"from sending a message until all of it is back: {rig.percentiles_ms(np.array(whole))}")
    print(f"the same for the last message: {1000 * whole[-1]:.0f} ms")
    print(f"service: {cpu / (steps * FRAME / RATE):.3f} cores, {memory:.0f} MB")
    print(f"withheld by the host: {stolen / (steps * FRAME / RATE):.2f} cores")
    print(f"ERLE over the first 12 s: {erle(mic[FAR_ALONE], cleaned[FAR_ALONE]):.1f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--streams", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--echo-only", action="store_true")
    parser.add_argument("--python", type=Path, help="run the sigstream of this interpreter")
    parser.add_argument("--together", action="store_true", help="all send at the same moment")
    main(**vars(parser.parse_args()))
