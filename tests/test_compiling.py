import subprocess
import sys

import pytest

PROGRAM = """
import numpy as np
from nsgp_jax import compiling

def maps():
    return len(open("/proc/self/maps").readlines())

work = compiling.compiled(lambda x: (x**2).sum())
work(np.ones(1))
before = maps()
for size in range(2, 30):
    work(np.ones(size))
compiling.make_room()
kept = maps()
compiling._CROWDED = 0
compiling.make_room()
print(kept - before, maps() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_are_dropped_only_when_memory_maps_run_short():
    kept, left = map(int, subprocess.check_output([sys.executable, "-c", PROGRAM]).split())
    assert kept >= 28
    assert left < kept / 4
