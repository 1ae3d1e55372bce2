"""The last step of every builder."""

from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from benchmarks.problems.problem import Problem


def make_problem(
    name: str,
    objective: Callable[[jax.Array], jax.Array],
    x0: ArrayLike,
    lower: ArrayLike = -np.inf,
    upper: ArrayLike = np.inf,
) -> Problem:
    """Broadcast the bounds to the start, and copy all three to flat float64 arrays."""
    arrays = (np.broadcast_to(array, np.shape(x0)) for array in (x0, lower, upper))
    return Problem(name, objective, *(array.astype(np.float64).ravel() for array in arrays))
