import platform
import subprocess
import sys

import pytest

BACKLOG = """
from pathlib import Path
from sigstream.monitoring.memory import trim

def pages():
    return int(Path("/proc/self/statm").read_text().split()[1])

before = pages()
payloads = [b"x" * 50_000 for _ in range(2_000)]
survivors = payloads[49::50]
del payloads
kept = pages()
trim()
print(kept - before, pages() - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is trimmed")
def test_what_a_backlog_leaves_between_live_blocks_is_given_back():
    kept, left = map(int, subprocess.check_output([sys.executable, "-c", BACKLOG]).split())
    assert left < kept / 5
