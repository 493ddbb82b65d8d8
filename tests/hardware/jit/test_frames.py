import sys

import pytest

from sigstream_hardware.jit.frames import with_room

resource = pytest.importorskip("resource")


def most_page_faults(depth=400):
    """Of a loop of calls, at whichever depth of the stack it meets the most."""
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(200):
        leaf()
    faults = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before
    return max(faults, most_page_faults(depth - 1)) if depth else faults


def leaf():
    """Its frame is larger than its caller's, so at some depth only its own passes a chunk's end."""
    a = b = c = d = e = f = g = h = i = j = k = m = n = 0
    return a, b, c, d, e, f, g, h, i, j, k, m, n


@pytest.mark.skipif(sys.platform != "linux", reason="it counts a thread's page faults")
def test_no_depth_of_the_stack_makes_each_call_map_memory():
    if most_page_faults() < 200:
        pytest.skip("this Python keeps its chunks anyway")
    assert with_room(most_page_faults) < 20
