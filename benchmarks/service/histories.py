"""Seeded histories of delivery's state machine, as in the tests but many more.

python -m benchmarks.service.histories [--count 100000] [--first 0]
"""

import argparse
import time
from collections import Counter

from sigstream.monitoring.logs import configure_logging
from support.histories import History


def main(count: int, first: int) -> None:
    configure_logging("critical")
    happened, broken, began = Counter(), 0, time.process_time()
    for seed in range(first, first + count):
        try:
            happened += History(seed).play().happened
        except Exception as error:
            broken += 1
            print(f"History({seed}): {error!r}", flush=True)
    print(f"{count:,} histories in {time.process_time() - began:.0f} s, and {broken} broken")
    for name, times in sorted(happened.items()):
        print(f"{name}: {times:,}")
    raise SystemExit(bool(broken))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    main(**vars(parser.parse_args()))
