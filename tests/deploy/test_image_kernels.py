"""The image's config reaches every kernel that a stage can call."""

import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from sigstream.config.file import load_config
from sigstream.streams.route import build_routes
from sigstream_hardware.jit.compiler import dispatcher, fingerprint

CONFIG = Path(__file__).parents[2] / "deploy/image/kernels.toml"
# Only `sigstream fit` and Python programs call these.
NOT_IN_STAGES = ("sigstream_pipelines.detection.fitting.", "sigstream_pipelines.echo.fsu.filter")
# The processor decides which of these passes are used, and the image is compiled for each kind.
BY_PROCESSOR = "sigstream_pipelines.echo.fft.complex._"


def all_kernels():
    for package in map(import_module, ("sigstream_hardware", "sigstream_pipelines")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            members = vars(import_module(module.name)).values()
            yield from (it.py_func for it in members if isinstance(it, dispatcher.Kernel))


def unreached():
    for route in build_routes(load_config(CONFIG)).values():
        route.pipeline.warm_up()
    walk = fingerprint._Walk()
    walk.visit(dispatcher.called)
    walk.visit_attributes()
    return {f"{it.__module__}.{it.__name__}" for it in all_kernels() if it not in walk._seen}


def test_no_kernel_of_a_stage_is_left_out():
    """In a process of its own, where no other test has called any."""
    names = subprocess.check_output([sys.executable, __file__], text=True).split()
    assert [name for name in names if not name.startswith((*NOT_IN_STAGES, BY_PROCESSOR))] == []
    assert names, "even kernels that no stage calls count as reached"


if __name__ == "__main__":
    print(*sorted(unreached()))
