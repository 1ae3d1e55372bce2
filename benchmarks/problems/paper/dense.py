"""Small nonlinear problems with dense Hessians.

The definitions are those of CUTEst (Gould, Orban and Toint, 2015).
"""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.paper.build import make_problem
from benchmarks.problems.problem import Problem


def s368(n: int) -> Problem:
    """Wolfe's problem, number 368 in Schittkowski's collection."""

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(x**3) ** 2 - jnp.sum(x**2) * jnp.sum(x**4)

    return make_problem("S368", objective, np.arange(1, n + 1) / (n + 1), 0, 1)


def hs110(n: int) -> Problem:
    """Hock and Schittkowski's problem 110, extended from 10 variables to n."""

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(jnp.log(x - 2) ** 2 + jnp.log(10 - x) ** 2) - jnp.prod(x**0.2)

    return make_problem("HS110", objective, np.full(n, 9), 2.001, 9.999)


def chebyqad(n: int) -> Problem:
    """Nodes of an equal-weight quadrature on [0, 1]: Moré, Garbow and Hillstrom's problem 35."""
    integrals = np.array([0 if k % 2 else 1 / (1 - k**2) for k in range(1, n + 1)])

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum((jnp.mean(_chebyshev(2 * x - 1, n), axis=1) - integrals) ** 2)

    return make_problem("CHEBYQAD", objective, np.arange(1, n + 1) / (n + 1), 0, 1)


def _chebyshev(t: jax.Array, degree: int) -> jax.Array:
    """The rows T_1(t), …, T_degree(t). Unlike cos(k·arccos t), they have derivatives at t = ±1."""

    def advance(pair: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, jax.Array]:
        previous, current = pair
        return (current, 2 * t * current - previous), current

    return jax.lax.scan(advance, (jnp.ones_like(t), t), length=degree)[1]


def qr3dls(order: int) -> Problem:
    """Toint's QR factorisation of a tridiagonal matrix, in least squares.

    x holds the rows of Q, then those of R's upper triangle.
    """
    i = np.arange(order)
    target = np.diag(2.0 * (i + 1)) - np.diag(i[1:], -1) - np.diag(i[:-1], 1)
    target /= order
    target[-1, -1] = 2 * order  # CUTEst does not divide this entry by the order
    identity, triangle = np.eye(order), np.triu_indices(order)

    def objective(x: jax.Array) -> jax.Array:
        q = x[: order**2].reshape(order, order)
        r = jnp.zeros_like(q).at[triangle].set(x[order**2 :], unique_indices=True)
        return jnp.sum(jnp.triu(q @ q.T - identity) ** 2) + jnp.sum((q @ r - target) ** 2)

    x0 = np.r_[identity.ravel(), target[triangle]]
    lower = np.r_[np.full(order**2, -np.inf), np.where(identity[triangle], 0, -np.inf)]
    return make_problem("QR3DLS", objective, x0, lower)
