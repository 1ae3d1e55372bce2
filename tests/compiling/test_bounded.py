"""A process that solves one new problem after another keeps only so much."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

# The limits are lowered, so that a few dozen problems show what hundreds would.
PROGRAM = """
import sys
from pathlib import Path
import jax, jax.numpy as jnp, numpy as np, scipy.optimize
from jax_sdprp import SDPRP, minimize, minimize_batch, scipy_method
from jax_sdprp.compiling import cache

jax.config.update("jax_disable_most_optimizations", True)
options = {"lower": 0, "method": SDPRP(0), "tol": 1e-2}

def fun(x, data):
    return jnp.mean((x[:, None] - data) ** 2)

def direct(n):
    return minimize(fun, np.ones(2, "f"), args=(np.zeros(n, "f"),), **options).success

def batch(n):
    data = np.zeros((2, n), "f")
    return minimize_batch(fun, np.ones((2, 2), "f"), args=(data,), **options).success

def through_scipy(n):
    both = lambda x: (x @ x, 2 * x)
    return scipy.optimize.minimize(both, np.ones(n), (), scipy_method, True, tol=1e-2).success

def regions():
    return Path("/proc/self/maps").read_text().count("\\n")

cache.MIN_ENTRIES = 8
for i in range(14):
    assert np.all(globals()[sys.argv[1]](5000 + i))
    if i == 3:
        cache.MAX_REGIONS = regions()
    print(regions(), Path("/proc/self/statm").read_text().split()[1])
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's own counts")
@pytest.mark.parametrize("entry", ["direct", "batch", "through_scipy"])
@pytest.mark.slow
def test_mapped_regions_and_memory_level_off(entry):
    command, root = [sys.executable, "-c", PROGRAM, entry], Path(__file__).parents[2]
    output = subprocess.run(command, cwd=root, capture_output=True, text=True, check=True).stdout
    regions, pages = np.loadtxt(output.splitlines()).T
    each = (regions[3] - regions[0]) / 3
    assert each > 10 and regions.max() < regions[3] + 3 * each
    assert pages[-1] - pages[7] < (pages[3] - pages[0]) / 3 * 6 / 2  # under half the first rate
