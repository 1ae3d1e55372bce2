"""The Newton system that every mode solves, for a diagonal D and a regularisation δ of its own:

    (H + Dₓ) dx + Jᵀdy = -slopeₓ
         Dₛ ds -   dy = -slopeₛ
      J dx - ds - δ dy = -residual

Eliminating ds and dy leaves H + Dₓ + JᵀWJ, where W = (1/Dₛ + δ)⁻¹. That is positive definite just
if the whole system has the right inertia, so a Cholesky factorisation both solves and tests it. If
it fails, a multiple of the identity is added (Nocedal and Wright, Algorithm B.1).

δ makes redundant rows harmless. The condensed matrix squares the condition of J, hence float64.
A sparse or a banded factor would change this file alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.interior.base import Model, Sizes, positive_or, split
from jax_sdprp.loop import control

DELTA = 1e-8  # δ, relative to the sizes
SOLVES = 2  # the second is centred on the first one's dy, which takes most of δ back
FIRST_SHIFT, LEAST_SHIFT = 1e-4, 1e-12  # these, and the factors below, are Wächter and Biegler's
SHIFT_FALL, SHIFT_GROWTH, FIRST_SHIFT_GROWTH = 3.0, 8.0, 100.0
MOST_ATTEMPTS = 30
RIDGE_ULPS = 2  # times √n, of the diagonal, so that rounding alone does not fail a factorisation


class Equations(NamedTuple):
    diagonal: Array  # D
    held: Array  # the mask of the entries of v that do not move
    slope: Array
    residual: Array
    delta: Array
    is_penalty: Array  # whether δ belongs to the problem, so that it is not to be taken back


class Factor(NamedTuple):
    lower: Array  # the Cholesky factor
    weights: Array  # W
    shift: Array  # that it needed, relative to the sizes


def regularisation(model: Model, diagonal: Array, held: Array, sizes: Sizes) -> Array:
    """δ: a tiny share of what each row gives way under a unit force.

    The sizes say how much that is, unless the row's variables have become stiffer than that.
    """
    n = model.x.size
    stiffness = jnp.abs(jnp.diagonal(model.hessian)) + diagonal[:n]
    by_stiffness = model.jacobian**2 @ jnp.where(held[:n], 0, 1 / stiffness)
    return DELTA * jnp.minimum(1 / sizes.penalties, positive_or(by_stiffness, jnp.inf))


def factorise(model: Model, equations: Equations, sizes: Sizes, last_shift: Array) -> Factor:
    n = model.x.size
    free, weights = ~equations.held[:n], 1 / (_slack_inverse(equations, n) + equations.delta)
    matrix = model.hessian + model.jacobian.T @ (weights[:, None] * model.jacobian)
    matrix = jnp.where(free[:, None] & free[None, :], matrix, 0)
    ridge = RIDGE_ULPS * n**0.5 * jnp.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))
    unit = sizes.f / sizes.v[:n] ** 2

    def attempt(_: Array, shift: Array, count: Array) -> tuple[tuple[Array, ...], Array]:
        first = jnp.where(
            last_shift > 0, jnp.maximum(last_shift / SHIFT_FALL, LEAST_SHIFT), FIRST_SHIFT
        )
        later = shift * jnp.where(last_shift > 0, SHIFT_GROWTH, FIRST_SHIFT_GROWTH)
        shift = jnp.where(count == 0, 0, jnp.where(count == 1, first, later))
        diagonal = jnp.where(free, equations.diagonal[:n] + ridge + shift * unit, 1)
        lower = jax.lax.linalg.cholesky(matrix + jnp.diag(diagonal), symmetrize_input=False)
        return (lower, shift, count + 1), ~jnp.isfinite(lower[-1, -1]) & (count < MOST_ATTEMPTS)

    lower, shift, _ = control.repeat(attempt, matrix, jnp.zeros_like(last_shift), jnp.int32(0))
    return Factor(lower, weights, shift)


def solve(
    factor: Factor, model: Model, equations: Equations, residual: Array
) -> tuple[Array, Array]:
    """dv and dy, for this residual in place of the equations' own."""
    n = model.x.size
    x_slope, row_slope = split(jnp.where(equations.held, 0, equations.slope), n)
    slack_inverse, dy = _slack_inverse(equations, n), jnp.zeros_like(residual)
    for _ in range(SOLVES):
        target = residual + slack_inverse * row_slope
        target += jnp.where(equations.is_penalty, 0, equations.delta * dy)
        right = x_slope + (factor.weights * target) @ model.jacobian
        right = jnp.where(equations.held[:n], 0, right)
        dx = -jax.scipy.linalg.cho_solve((factor.lower, True), right)
        dy = factor.weights * (model.jacobian @ dx + target)
    return jnp.concatenate([dx, slack_inverse * (dy - row_slope)]), dy


def _slack_inverse(equations: Equations, n: int) -> Array:
    return jnp.where(equations.held[n:], 0, 1 / equations.diagonal[n:])
