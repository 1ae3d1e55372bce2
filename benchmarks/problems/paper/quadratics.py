"""Quadratic problems that do not come from a grid.

The definitions are those of CUTEst (Gould, Orban and Toint, 2015). Indices in formulas start at 1.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.paper.build import make_problem
from benchmarks.problems.problem import Problem


def biggsb1(n: int) -> Problem:
    """Bartholomew-Biggs and Hernandez's chain of springs, with both ends pulled towards 1."""

    def objective(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (1 - x[-1]) ** 2

    lower, upper = np.zeros(n), np.full(n, 0.9)
    lower[-1], upper[-1] = -np.inf, np.inf
    return make_problem("BIGGSB1", objective, np.zeros(n), lower, upper)


def chenhark(n: int, free: int, degenerate: int) -> Problem:
    """Chen and Harker's pentadiagonal complementarity problem.

    At the solution the first `free` variables are 1 and the others 0. The multipliers of the next
    `degenerate` variables are 0, and the rest are 1.
    """
    solution = np.where(np.arange(n) < free, 1.0, 0.0)
    multipliers = np.where(np.arange(n) < free + degenerate, 0.0, 1.0)
    linear = multipliers - np.diff(np.pad(solution, 2), 4)

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.diff(jnp.pad(x, 2), 2) ** 2) / 2 + jnp.sum(linear * x)

    return make_problem("CHENHARK", objective, np.full(n, 0.5), 0)


def cvxbqp1(n: int) -> Problem:
    """½·Σ i·(x_i + x_2i + x_3i)², with indices that wrap around."""
    weights = np.arange(1, n + 1) / 2

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(weights * (x + jnp.tile(x, 2)[1::2] + jnp.tile(x, 3)[2::3]) ** 2)

    return make_problem("CVXBQP1", objective, np.full(n, 0.5), 0.1, 10)


def harkerp2(n: int) -> Problem:
    """Harker and Pang's complementarity problem, built from the sums x_j + … + x_n."""
    weights = np.r_[1.0, np.full(n - 1, 2.0)]

    def objective(x: jax.Array) -> jax.Array:
        sums = jax.lax.cumsum(x, reverse=True)
        return jnp.sum(weights * sums**2 - x**2 / 2 - x)

    return make_problem("HARKERP2", objective, np.arange(1, n + 1), 0)


def pentdi(n: int) -> Problem:
    """A convex pentadiagonal problem, after Lin and Pang."""
    half = n // 2
    linear = np.zeros(n)
    linear[:2] = -3, 1
    linear[half - 2 : half + 1] = 1, -3, 4
    linear[half + 2 :] = 1

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum((6 * x + linear) * x) + jnp.sum(x[:-2] * (x[2:] - 4 * x[1:-1]))

    return make_problem("PENTDI", objective, np.zeros(n), 0)
