"""Adds every kernel that a config can reach to this installation, for any processor of its kind.

compile_kernels.py CONFIG [FOLDER]
"""

import sys
from pathlib import Path

from sigstream.config.file import load_config
from sigstream.monitoring.compiling import warm_up
from sigstream.streams.route import build_routes
from sigstream_hardware.jit.shipping import ship

config, *folder = map(Path, sys.argv[1:])
warm_up([route.pipeline for route in build_routes(load_config(config)).values()], print)
print(f"compiled {ship(*folder)} kernels")
