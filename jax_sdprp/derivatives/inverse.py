"""The inverse of the Hessian on the free set, or NaN where it would mean nothing."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_sdprp.derivatives import curvature, linear
from jax_sdprp.problem.objective import Objective
from jax_sdprp.vector import Vector

MAX_CHANGE = 0.25  # in a variance, between two ways to find it, before it means nothing


def on_free_set(objective: Objective, x: Vector, g: Vector, free: Vector, success: Array) -> Vector:
    """The matrix, as a vector whose arrays have one more axis in front, for the rows."""
    curvature.require(objective, x, "inverse_hessian")
    dtype, eps = objective.dtype, objective.eps
    x += jax.lax.stop_gradient(curvature.inward(x, ~free & (g > 0), ~free & (g < 0)))
    wide = x.map(lambda leaf: leaf.astype(dtype))
    unravel = ravel_pytree(wide)[1]
    is_free = ravel_pytree(free)[0]

    def invert(x: Vector, _: None) -> tuple[Vector, tuple[Array, Array]]:
        product = curvature.reduced(curvature.hessian(objective, x), free)
        wide_product = linear.widened(product, x, dtype)
        scale, matrix = linear.dense(wide_product, wide)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
        # Rounding in a long sum can pass for curvature. Along its own direction, it cancels.
        flattest = scale * vectors[:, 0]
        curved = jnp.sum(flattest * ravel_pytree(wide_product(unravel(flattest)))[0])
        regular = ~linear.is_null(values, eps)[0] & (
            jnp.abs(curved - values[0]) < MAX_CHANGE * values[0]
        )
        matrix = jnp.where(regular, matrix, jnp.eye(len(matrix), dtype=dtype))
        inverse = scale[:, None] * jnp.linalg.inv(matrix) * scale[None, :]
        slope = ravel_pytree(g.where(free).map(lambda leaf: leaf.astype(dtype)))[0]
        newton = unravel(jnp.matmul(inverse, slope, precision="highest"))
        return x.map(lambda leaf, step: leaf - step.astype(leaf.dtype), newton), (inverse, regular)

    # A Hessian that is singular at the minimum is only nearly so at x. Then a Newton step towards
    # the minimum changes its inverse out of recognition.
    _, ((inverse, again), regular) = jax.lax.scan(invert, x, length=2)
    variances = jnp.diagonal(inverse)
    steady = jnp.abs(jnp.diagonal(again) - variances) <= MAX_CHANGE * jnp.abs(variances)
    inverse = (inverse + inverse.T) / 2 * linear.nan_unless(regular.all() & steady.all(), dtype)
    inverse = jnp.where(is_free[:, None] & is_free[None, :], inverse, 0)
    return jax.vmap(unravel)(inverse * linear.nan_unless(success, dtype))
