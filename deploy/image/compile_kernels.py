"""Fills Numba's cache with every kernel that a config can reach."""

import sys
from pathlib import Path

from sigstream.config.file import load_config
from sigstream.streams.route import build_routes

for name, route in build_routes(load_config(Path(sys.argv[1]))).items():
    print(f"compiling {name}", flush=True)
    route.pipeline.warm_up()
