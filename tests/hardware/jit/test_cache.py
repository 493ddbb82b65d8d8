"""The cache on disk, as one process after another finds it."""

import json
import os
import subprocess
import sys

import pytest

from sigstream_hardware.jit.compiler import folder

PART = """
from sigstream_hardware.jit.classes import Compiled
from sigstream_hardware.jit.kernels import inner
ANSWER = {}
@inner
def answer(): return ANSWER
@inner
def one(): return 1
class Part(Compiled):
    def answer(self): return answer() * one()
"""
MAIN = """
import json, sys
from part import Part
from sigstream_hardware.jit.kernels import kernel
from sigstream_hardware.jit.progress import watching
@kernel
def ask(part): return part.answer()
news = []
with watching(news.append):
    print(json.dumps([ask(Part()), news.count("part"), "numba.np.linalg" in sys.modules]))
"""


@pytest.fixture
def run(tmp_path):
    """Gives the answer, how many functions of the part were compiled, and whether any was."""

    def run(answer, **variables):
        (tmp_path / "part.py").write_text(PART.format(answer))
        (tmp_path / "main.py").write_text(MAIN)
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-B", tmp_path / "main.py"]
        return json.loads(subprocess.check_output(command, env=env))

    return run


def test_only_what_an_edit_touches_is_compiled_again(run):
    assert [run(1), run(1), run(2)] == [[1, 3, True], [1, 0, False], [2, 2, True]]


def test_damaged_and_missing_files_are_made_again(run, tmp_path):
    run(1)
    (code,), (unit,) = (tmp_path.glob(f"cache/{name}.*") for name in ("ask*.code", "one*.unit"))
    code.write_bytes(code.read_bytes()[:-9])
    unit.unlink()
    assert [run(1), run(1)] == [[1, 2, True], [1, 0, False]]


def test_a_user_with_no_home_gets_a_private_folder(run, tmp_path):
    homeless = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": "", "HOME": os.devnull}
    assert run(1, **homeless, TMPDIR=str(tmp_path)) == [1, 3, True]
    assert run(1, **homeless, TMPDIR=str(tmp_path)) == [1, 0, False]
    (private,) = tmp_path.glob("sigstream-kernels-*")
    private.chmod(0o777)  # Anyone could have put code there now, so nothing is cached at all.
    assert run(1, **homeless, TMPDIR=str(tmp_path)) == [1, 3, True]


def test_the_longest_unused_kernels_make_room(tmp_path):
    for age, name in enumerate(["new.kernel", "middle.kernel", "old.kernel", "foreign.nbc"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (0, 1000 - age))
    folder.prune(tmp_path, 250)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["foreign", "middle", "new"]
