"""The inverse of the Hessian on the free set, or NaN where it would mean nothing.

With constraints, the objective is the Lagrangian of z = (x, λ), whose Hessian is [H, Jᵀ; J, 0].
The first block of its inverse is Z(ZᵀHZ)⁻¹Zᵀ, where Z spans the null space of J.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_sdprp.derivatives import curvature, factorised, linear
from jax_sdprp.derivatives.matrix_free import NULL_ULPS
from jax_sdprp.problem.objective import Objective
from jax_sdprp.vector import Vector, times

MAX_CHANGE = 0.25  # in a variance, between two ways to find it, before it means nothing
# A variance is at least 1/H_ii unless constraints hold the variable, and then it may be only
# rounding. So a change is judged relative to the variance plus this share of 1/H_ii.
HELD_SHARE = 0.01


def on_free_set(
    objective: Objective,
    z: Vector,
    g: Vector,
    free: Vector,
    success: Array,
    multipliers: int = 0,
) -> Vector:
    """The matrix, as a vector whose arrays have one more axis in front, for the rows.

    The last `multipliers` leaves of z are λ, and are `free` where their rows are active.
    """
    curvature.require(objective, z, "inverse_hessian")
    dtype, eps, count = objective.dtype, objective.eps, len(z.leaves) - multipliers
    z += jax.lax.stop_gradient(curvature.inward(z, ~free & (g > 0), ~free & (g < 0)))
    wide = z.map(lambda leaf: leaf.astype(dtype))
    x, is_free = Vector(wide.leaves[:count]), ravel_pytree(free)[0]
    n, unravel = x.size, ravel_pytree(wide)[1]
    is_multiplier = jnp.arange(z.size) >= n
    active_rows = jnp.sum(is_free & is_multiplier)
    slope = ravel_pytree(g.where(free).map(lambda leaf: leaf.astype(dtype)))[0]

    def invert(z: Vector, _: None) -> tuple[Vector, tuple[Array, Array, Array]]:
        product = linear.widened(curvature.reduced(curvature.hessian(objective, z), free), z, dtype)
        scale, matrix = factorised.scaled(factorised.matrix_of(product, wide))
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
        null = factorised.is_null(values, eps)
        # Each active row has an eigenvalue that is negative, or zero if the row is redundant.
        # ZᵀHZ is positive definite just if all the others are positive.
        least, flattest = values[active_rows], scale * vectors[:, active_rows]
        # Rounding in a long sum can pass for curvature. Along its own direction, it cancels.
        curved = jnp.sum(flattest * ravel_pytree(product(unravel(flattest)))[0])
        regular = jnp.sum(null | (values < 0)) == active_rows
        regular &= jnp.abs(curved - least) < MAX_CHANGE * least
        # The null vectors of redundant rows lie in λ, so filling them in leaves x's block alone.
        matrix += times(jnp.where(null[None, :], vectors, 0), vectors.T)
        matrix = jnp.where(regular, matrix, jnp.eye(z.size, dtype=dtype))
        inverse = scale[:, None] * jnp.linalg.inv(matrix) * scale[None, :]
        # Where the curvatures of f and the rows cancel, the rounding in λ decides what is left.
        rounding = jnp.where(is_multiplier, ravel_pytree(wide)[0] * NULL_ULPS * eps, 0)
        step = unravel(rounding - times(inverse, slope))
        moved = z.map(lambda leaf, step: leaf + step.astype(leaf.dtype), step)
        return moved, (inverse[:n, :n], scale[:n], regular)

    # A Hessian that is singular at the minimum is only nearly so at z. Then a Newton step towards
    # the minimum changes its inverse out of recognition.
    _, ((inverse, again), (scale, _), regular) = jax.lax.scan(invert, z, length=2)
    variances = jnp.diagonal(inverse)
    allowed = MAX_CHANGE * (jnp.abs(variances) + HELD_SHARE * scale**2)
    steady = jnp.abs(jnp.diagonal(again) - variances) <= allowed
    inverse = (inverse + inverse.T) / 2 * linear.nan_unless(regular.all() & steady.all(), dtype)
    inverse = jnp.where(is_free[:n, None] & is_free[None, :n], inverse, 0)
    return jax.vmap(ravel_pytree(x)[1])(inverse * linear.nan_unless(success, dtype))
