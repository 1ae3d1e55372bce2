"""The benchmarks' own check of the KKT conditions."""

import jax.numpy as jnp
import numpy as np

from benchmarks.accuracy.kkt import judge
from benchmarks.problems.constrained import Constrained


def test_the_minimum_at_a_cusp_passes_and_other_points_on_its_edges_do_not():
    """Hock and Schittkowski's problem 13, whose minimum is at (1, 0)."""
    cusp = Constrained(
        "HS13",
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        lambda x: jnp.stack([(1 - x[0]) ** 3 - x[1]]),
        x0=np.zeros(2),
        lower=np.zeros(2),
        upper=np.full(2, np.inf),
        least=np.zeros(1),
        most=np.full(1, np.inf),
    )
    is_kkt = judge(cusp)
    assert is_kkt([1 - 1e-14, 0], np.float64)
    for x in ([0, 0], [0.5, 0], [0.5, 0.125], [0, 1], [2, 0]):
        assert not is_kkt(x, np.float64)
