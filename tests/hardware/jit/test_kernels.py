import math
import os
import subprocess
import sys

import numpy as np
import pytest

from sigstream_hardware.jit.kernels import kernel, total

DECISIONS = """
import numpy as np
from sigstream_pipelines import Block, Pipeline

def side(mean):
    return dict(name=str(mean), drift="-40*x", diffusion=90, observe=f"{mean} + x", noise=12)

stage = dict(type="detect", dt=0.02, false_alarm=0.01, miss=0.01, h1=side(-32), h2=side(-66))
samples = Block.of(np.random.default_rng(0).normal(-60, 12, 500))
print([event.fields["llr"] for event in Pipeline([stage]).start().process(samples)])
"""


def test_kernels_give_the_same_bits_freshly_compiled_and_from_the_cache(tmp_path):
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", DECISIONS], env=env) for _ in "12"
    )
    assert fresh.count(b",") > 50
    assert fresh == cached


def test_fast_math_is_refused():
    with pytest.raises(TypeError, match="fastmath"):
        kernel(fastmath=True)(math.sin)


@pytest.mark.parametrize("length", range(10))
def test_total(length):
    assert total(2.0 ** np.arange(length)) == 2**length - 1
