"""Kernels that one process compiles for another: beside it, or beforehand for another machine."""

import json
import os
import platform
import shutil
import subprocess
import sys

import pytest

from sigstream_hardware.jit import warming
from sigstream_hardware.jit.compiler import claims, processor

WORK = """
import json, os, sys, time
from pathlib import Path
import numpy as np
from sigstream_hardware.jit import vectors
from sigstream_hardware.jit.kernels import inner

@inner
def squares(values):
    lanes = vectors.load(values, (0,))
    return vectors.total(lanes * lanes)

def square():
    return squares(np.arange(16.0))

@inner
def seven(): return 7

def first_job():
    seven()
    while Path(sys.argv[0]).suffix == ".py" and not Path("second job done").exists():
        time.sleep(0.01)

def second_job():
    square()
    Path("second job done").touch()
"""
COUNTED = """
from work import *
from sigstream_hardware.jit.progress import watching
from sigstream_hardware.jit.shipping import ship
from sigstream_hardware.jit.warming import warm
from numba import float64
news = []
with watching(news.append):
    result = {}
print(json.dumps([result, news.count(None)]))
"""
HOLDER = """
import sys
from sigstream_hardware.jit.compiler.claims import Claim
print(Claim(sys.argv[1]).take(), flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")
    (folder / "work.py").write_text(WORK)
    return folder


def run(place, cache, expression, **variables):
    """The expression's value, and how many kernels that process compiled."""
    (place / "main.py").write_text(COUNTED.format(expression))
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
    return json.loads(subprocess.check_output([sys.executable, "main.py"], cwd=place, env=env))


@pytest.mark.skipif(warming._cores() < 2, reason="there is one core")
def test_a_second_process_compiles_while_the_first_is_busy(place, tmp_path):
    assert run(place, tmp_path, "warm([first_job, second_job]) or square()") == [1240, 1]


def test_a_claim_is_waited_for_until_its_process_dies(monkeypatch):
    name = f"test-{os.getpid()}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, name], **pipes) as holder:
        assert holder.stdout.readline() == b"True\n"
        claim = claims.Claim(name)
        with claims.postponing(), pytest.raises(claims.Postponed):
            claim.outcome(may_postpone=True)
        monkeypatch.setattr(claims, "LONGEST_WAIT_S", 0.05)
        assert (claim.outcome(), claim.take()) == (None, False)
        holder.kill()
    with claim:
        assert claim.take()


@pytest.fixture(scope="module")
def shipped(place):
    if platform.machine() != "x86_64" or processor.level() == processor.GENERIC:
        pytest.skip("this is no x86-64 with AVX2")
    assert run(place, place / "own", "square() and ship(Path('shipped'))") == [1, 1]
    return place / "shipped"


def machine_code(place, shipped, name, tmp_path):
    """What a processor of this name is given, without running it; and how much was compiled."""
    cache = shutil.copytree(shipped, tmp_path / name)
    code = "squares.machine_code((float64[::1],)).object_file.hex()"
    found, compiled = run(place, cache, code, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES="")
    return bytes.fromhex(found), compiled


def test_shipped_kernels_run_on_this_processor_without_compiling(place, shipped):
    assert run(place, shipped, "square()") == [1240, 0]


@pytest.mark.skipif(not shutil.which("objdump"), reason="objdump is not installed")
@pytest.mark.parametrize(
    ("name", "widest", "compiled"),
    [("haswell", "ymm", 0), ("skylake-avx512", "zmm", 0), ("nehalem", "xmm", 1)],
)
def test_another_processor_gets_the_widest_code_that_it_can_run(
    place, shipped, tmp_path, name, widest, compiled
):
    code, count = machine_code(place, shipped, name, tmp_path)
    (tmp_path / "code.o").write_bytes(code)
    assembly = subprocess.check_output(["objdump", "-d", tmp_path / "code.o"], text=True)
    assert max(register for register in ("xmm", "ymm", "zmm") if register in assembly) == widest
    assert count == compiled
