"""Two loudspeakers in a room: linear ERLE from 8 s on, with one path and with two.

python -m benchmarks.echo.stereo DATA
"""

import argparse
from pathlib import Path

from benchmarks.echo.measures import erle, seconds
from benchmarks.echo.peers import ours
from benchmarks.echo.troubles import stereo_scenes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    print("| far end | far_channels = 1 | far_channels = 2 |\n|---|---|---|")
    for name, (far, mic) in stereo_scenes(parser.parse_args().data).items():
        outputs = (ours(far, mic, suppress=False, far_channels=count) for count in (1, 2))
        print(f"| {name} | {' | '.join(f'{erle(mic, out, seconds(8)):.1f}' for out in outputs)} |")


if __name__ == "__main__":
    main()
