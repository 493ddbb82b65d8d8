"""Benchmarks of the running service. They start it, and Mosquitto, the way the tests do."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
