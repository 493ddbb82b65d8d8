"""Memory over time, with every kind of stage, junk, and streams that leave memory and return.

python -m benchmarks.service.soak [--minutes 20] [--visitors]
"""

import argparse

from benchmarks.service import rig
from support.everything import CONFIG, tick
from support.service import Client

STEPS_A_MINUTE = 6_000


def main(minutes: int, visitors: bool) -> None:
    config = "[limits]\nidle_s = 30\n" + CONFIG.replace("checkpoint_s = 0.4", "")
    with rig.service(config) as (broker, served), Client(broker.port, "nothing") as client:
        for step in rig.paced(minutes * STEPS_A_MINUTE, STEPS_A_MINUTE / 60):
            messages = tick(step, with_seq=True)
            if step % 10 == 0:
                occasional = f"gauges/visitor{step if visitors else step % STEPS_A_MINUTE}"
                messages += [(occasional, b"1"), ("gauges/steady", b"online")]
            for message in messages:
                client.paho.publish(*message, qos=1)
            if (step + 1) % STEPS_A_MINUTE == 0:
                stored = sum(file.stat().st_size for file in (served.folder / "state").iterdir())
                print(
                    f"minute {(step + 1) // STEPS_A_MINUTE}: {rig.megabytes(served):.1f} MB,"
                    f" {served.metric('sigstream_messages_received_total'):,.0f} messages so far,"
                    f" {served.metric('sigstream_journal_messages'):,.0f} in the journal,"
                    f" {stored / 1e6:.0f} MB on disk",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=int, default=20)
    parser.add_argument("--visitors", action="store_true", help="600 new names every minute")
    main(**vars(parser.parse_args()))
