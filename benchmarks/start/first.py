"""Seconds from `sigstream demo` to its first decision: with no kernels compiled, then with all.

    python benchmarks/start/first.py [PYTHON ...]

Each PYTHON is the interpreter of another installation, which is timed in the same way.
"""

import os
import resource
import subprocess
import sys
import time
from tempfile import TemporaryDirectory

DEMO = ["-c", "from sigstream.cli import main; main()", "demo", "--seconds", "2"]


def cpu_s():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def first_decision(python, cache):
    """The seconds until it is printed, and the seconds of CPU in the whole run."""
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    began, before = time.monotonic(), cpu_s()
    with subprocess.Popen([python, *DEMO], env=env, cwd=cache, **pipes) as demo:
        lines = [(time.monotonic() - began, line) for line in demo.stderr]
    decisions = [seconds for seconds, line in lines if "near end:" in line]
    if demo.returncode or not decisions:
        sys.exit("".join(line for _, line in lines))
    return decisions[0], cpu_s() - before


def main():
    print("first start  its CPU  later start")
    for python in (sys.executable, *sys.argv[1:]):
        with TemporaryDirectory() as cache:
            (first, cpu), (later, _) = (first_decision(python, cache) for _ in range(2))
        print(f"{first:9.1f} s {cpu:6.1f} s {later:10.1f} s  {python}", flush=True)


if __name__ == "__main__":
    main()
