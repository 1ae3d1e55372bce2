"""Nonlinear problems whose terms link neighbouring variables.

The definitions are those of CUTEst (Gould, Orban and Toint, 2015). Indices in formulas start at 1.
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.paper.build import make_problem
from benchmarks.problems.problem import Problem


def sineali(n: int) -> Problem:
    """Bouriacha's Rosenbrock function, with sines in place of the squares."""

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sin(x[0] - 1) + 100 * jnp.sum(jnp.sin(x[1:] - x[:-1] ** 2))

    pi = 3.1415926535  # CUTEst's rounding
    upper = np.full(n, pi / 2)
    for i in range(1, n):
        upper[i] = np.sqrt(upper[i - 1] + pi / 2)
    return make_problem("SINEALI", objective, np.zeros(n), upper - 2 * pi, upper)


def mccormck(n: int) -> Problem:
    """Toint's chained version of McCormick's function."""

    def objective(x: jax.Array) -> jax.Array:
        u, v = x[:-1], x[1:]
        return jnp.sum(1 - 1.5 * u + 2.5 * v + (u - v) ** 2 + jnp.sin(u + v))

    return make_problem("MCCORMCK", objective, np.zeros(n), -1.5, 3)


def nonscomp(n: int) -> Problem:
    """Lescrenier's chained Rosenbrock function, whose solution lacks strict complementarity."""

    def objective(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)

    lower = np.where(np.arange(n) % 2 == 0, 1, -100)
    return make_problem("NONSCOMP", objective, np.full(n, 3), lower, 100)


def probpenl(n: int) -> Problem:
    """A chain of small exponential terms, with a penalty that holds the sum of x near 1."""

    def objective(x: jax.Array) -> jax.Array:
        u, v = x[:-1], x[1:]
        return 1e-4 / n * jnp.sum((u + v) * jnp.exp(-u * v)) + 100 * (jnp.sum(x) - 1) ** 2

    return make_problem("PROBPENL", objective, np.full(n, 0.5), -5, 5)


def expquad(n: int, m: int) -> Problem:
    """m exponential links, followed by a quadratic in free variables."""
    weights = np.arange(1, m + 1) / m

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.exp(0.1 * weights * x[:m] * x[1 : m + 1])) + _quadratic_tail(x, m)

    return make_problem("EXPQUAD", objective, np.zeros(n), *_bound_first(n, m))


def qrtquad(n: int, m: int, bounded: int) -> Problem:
    """EXPQUAD with quartic links, and with bounds on the first `bounded` variables."""
    weights = np.arange(1, m + 1) / m

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(weights * (x[:m] * x[1 : m + 1]) ** 4) + _quadratic_tail(x, m)

    return make_problem("QRTQUAD", objective, np.zeros(n), *_bound_first(n, bounded))


def _quadratic_tail(x: jax.Array, m: int) -> jax.Array:
    """Σ_{m<i<n} (4·x_i² + 2·x_n² + x_i·x_n) − 10·Σ i·x_i."""
    tail, last = x[m:-1], x[-1]
    linear = jnp.sum(10.0 * np.arange(1, x.size + 1) * x)
    return jnp.sum(4 * tail**2 + 2 * last**2 + tail * last) - linear


def _bound_first(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    bounded = np.arange(n) < count
    return np.where(bounded, 0, -np.inf), np.where(bounded, 10, np.inf)


def scond1ls(points: int, negative: int) -> Problem:
    """Rheinboldt's semiconductor equation in least squares, from Moré's collection.

    The potential is unknown at `points` interior points, of which the first `negative` have a
    negative coordinate, and is fixed at both ends.
    """
    length, voltage, beta, doping_left, doping_right = 1e-4, 700.0, 40.0, 1e12, 1e13
    h = length / (points + 1)
    doping = np.where(np.arange(points) < negative, -doping_left, doping_right)

    def objective(x: jax.Array) -> jax.Array:
        u = x[1:-1]
        carriers = doping_left * jnp.exp(-beta * u) - doping_right * jnp.exp(beta * (u - voltage))
        return jnp.sum((x[:-2] - 2 * u + x[2:] + h**2 * (carriers + doping)) ** 2)

    def with_ends(interior: float) -> np.ndarray:
        return np.r_[0, np.full(points, interior), voltage]

    return make_problem("SCOND1LS", objective, with_ends(0), with_ends(-5), with_ends(voltage + 5))


def linverse(order: int) -> Problem:
    """Toint's fit of a lower bidiagonal L such that L·T·Lᵀ is near the identity.

    T is symmetric and pentadiagonal, with T_ij = sin(i)·cos(j) for i ≥ j. x interleaves the
    diagonal and the subdiagonal of L.
    """
    i = np.arange(1, order + 1)
    t0, t1, t2 = (np.sin(i[k:]) * np.cos(i[k:] - k) for k in range(3))  # T's diagonals

    def objective(x: jax.Array) -> jax.Array:
        a, b = x[::2], x[1::2]
        # Three diagonals of L·T, from the main one down.
        m0 = a * t0 + jnp.pad(b * t1, (1, 0))
        m1 = a[1:] * t1 + b * t0[:-1]
        m2 = a[2:] * t2 + b[1:] * t1[:-1]
        # The same of L·T·Lᵀ. CUTEst leaves out every term in the next diagonal of L·T.
        r0 = m0 * a + jnp.pad(m1 * b, (1, 0))
        r1 = m1 * a[:-1] + jnp.pad(m2 * b[:-1], (1, 0))
        r2 = m2 * a[:-2]
        return jnp.sum((r0 - 1) ** 2) + 2 * jnp.sum(r1**2) + 2 * jnp.sum(r2**2)

    n = 2 * order - 1
    lower = np.where(np.arange(n) % 2 == 0, 1e-8, -np.inf)
    return make_problem("LINVERSE", objective, np.full(n, -1), lower)
