"""Replicas and the live page. These borrow the tests' broker, service and browser."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "tests"))
