"""Independent implementations to compare the problems with.

Most come from S2MPJ (Gratton and Toint), a pure Python translation of CUTEst that ships inside
optiprofiler.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.problems.paper.borrowed import from_sif2jax


class Oracle(NamedTuple):
    """A problem as another implementation sees it."""

    source: str
    value_and_grad: Callable[[np.ndarray], tuple[float, np.ndarray]]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def s2mpj(name: str, *parameters: int) -> Oracle:
    """S2MPJ's problem, with its size parameters in S2MPJ's order."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    source = s2mpj_load(name, *parameters)
    return Oracle(
        "S2MPJ", lambda x: (source.fun(x), source.grad(x)), source.x0, source.xl, source.xu
    )


def sif2jax(name: str) -> Oracle:
    """sif2jax's problem at its default size."""
    source = from_sif2jax(name)
    value_and_grad = jax.jit(jax.value_and_grad(source.objective))
    return Oracle("sif2jax", value_and_grad, source.x0, source.lower, source.upper)


def probpenl_loop(n: int) -> Oracle:
    """PROBPENL, which neither library has, term by term and differentiated by hand."""

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        excess = math.fsum(x) - 1
        value, grad = 100 * excess**2, np.full(n, 200 * excess)
        for i in range(n - 1):
            total, factor = x[i] + x[i + 1], 1e-4 * math.exp(-x[i] * x[i + 1]) / n
            value += total * factor
            grad[i] += (1 - total * x[i + 1]) * factor
            grad[i + 1] += (1 - total * x[i]) * factor
        return value, grad

    return Oracle("a loop", value_and_grad, np.full(n, 0.5), np.full(n, -5.0), np.full(n, 5.0))
