"""Problems that come from sif2jax, Haffner and Viljoen's translation of CUTEst into JAX.

Importing sif2jax is slow and turns on x64, so it waits until a problem is built.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.paper.build import make_problem
from benchmarks.problems.problem import Problem


def from_sif2jax(name: str, **parameters: int) -> Problem:
    """The problem `name`, with sif2jax's names for its size parameters."""
    source = _instance(name, **parameters)
    args = source.args
    return make_problem(name, lambda x: source.objective(x, args), source.y0, *source.bounds)


def bqpgabim() -> Problem:
    """sif2jax's BQPGABIM, which has a wrong last digit in one upper bound, corrected.

    BQPGASIM has the same bounds, except that it fixes no variable.
    """
    problem, sibling = from_sif2jax("BQPGABIM"), from_sif2jax("BQPGASIM")
    fixed = problem.lower == problem.upper
    return problem._replace(upper=np.where(fixed, problem.upper, sibling.upper))


def deconvb(fixed: int) -> Problem:
    """Rasson's blind deconvolution, with the data that sif2jax holds for its equation form.

    x is `fixed` zeros that the objective ignores, then the signal, then the kernel.
    """
    source = _instance("DECONVBNE")
    trace, kernel0 = np.asarray(source.tr_data), np.asarray(source.ssg_data)

    def objective(x: jax.Array) -> jax.Array:
        signal, kernel = x[fixed : -kernel0.size], x[-kernel0.size :]
        return jnp.sum((jnp.convolve(signal, kernel)[: trace.size] - trace) ** 2)

    x0 = np.r_[np.zeros(fixed + trace.size), kernel0]
    upper = np.repeat([0, np.inf, source.pic], [fixed, trace.size, kernel0.size])
    return make_problem("DECONVB", objective, x0, 0, upper)


def _instance(name: str, **parameters: int) -> Any:
    from sif2jax import cutest

    return getattr(cutest, name)(**parameters)
