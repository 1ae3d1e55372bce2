"""A large symmetric matrix H, known by its products: its scaling A = SHS, and solving with A."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.pseudorandom import signs
from jax_sdprp.sharding import vary_like
from jax_sdprp.vector import Vector, divide, max_norm, reduce

Operator = Callable[[Vector], Vector]
Inverse = Callable[[Vector], tuple[Vector, Array]]  # b -> y with Ay = b, and whether there is one

NULL_ULPS = 16  # an eigenvalue within this many ulps of A's size is taken for zero
AIM_POWER = 0.6  # the aim is a residual of eps to this power: 4e-10 in float64, 7e-5 in float32
MAX_STEPS = 20_000
# The products in each sweep of the scaling. A sweep takes the square root of the spread of the
# units, or better, so eight bring 1e24 to 1.2. Only the last need be accurate.
SWEEPS = (2, 2, 2, 2, 2, 2, 4, 16)


def solver(
    matvec: Operator, like: Vector, precondition: Operator | None, eps: float
) -> tuple[Vector, Inverse]:
    """S, by Ruiz's iteration (2001), and the inverse of A. S is 0 for a row of zeros."""

    def sweep(scale: Vector, number: Array) -> tuple[Vector, None]:
        norms = scale * row_norms(matvec, scale, scale, jnp.asarray(SWEEPS)[number], number)
        return scale * norms.map(lambda norm: divide(1, jnp.sqrt(norm))), None

    scale, _ = jax.lax.scan(sweep, like.full(1), jnp.arange(len(SWEEPS)))

    def scaled_precondition(r: Vector) -> Vector:
        return r if precondition is None else precondition(r.map(divide, scale)).map(divide, scale)

    return scale, lambda b: _conjugate_residuals(
        lambda y: scale * matvec(scale * y), b, scaled_precondition, eps
    )


def row_norms(matvec: Operator, weights: Vector, like: Vector, samples: Any, seed: Any) -> Vector:
    """About the norm of each row, with the columns weighted, from products with random signs.

    The products are shaped `like` that vector.
    """

    def add(sample: Array, total: Vector) -> Vector:
        product = matvec(weights * signs(weights, seed * max(SWEEPS) + sample))
        return total + abs(product)  # a square could overflow

    return jax.lax.fori_loop(0, samples, add, like.full(0)) / samples


class _Iterate(NamedTuple):
    y: Vector
    r: Vector  # the residual, b - Ay
    d: Vector  # the direction
    a_d: Vector
    z_a_z: Array  # z is the preconditioned residual
    miss: Array  # r·r
    flat: Array  # whether what is left of r lies in the null space
    steps: Array


def _conjugate_residuals(
    times: Operator, b: Vector, precondition: Operator, eps: float
) -> tuple[Vector, Array]:
    """Saad's Algorithm 6.20, preconditioned. On a singular A, conjugate gradients would diverge.

    The solvers of `jax.scipy.sparse.linalg` also flatten every leaf, which gathers one that is
    sharded along any axis but its first, and is refused on a mesh with explicit axes.
    """
    dtype = b.leaves[0].dtype
    gain = divide(1, max_norm(precondition(b), dtype))  # a preconditioner may have any scale

    def going(now: _Iterate) -> Array:
        return (now.miss > aim) & ~now.flat & (now.steps < min(10 * b.size, MAX_STEPS))

    def step(now: _Iterate) -> _Iterate:
        z = precondition(now.r) * gain
        a_z = times(z)
        z_a_z, z_z = reduce(dtype, [z * a_z, z * z])
        flat = jnp.abs(z_a_z) <= NULL_ULPS * eps * z_z
        beta = divide(z_a_z * jnp.sign(now.z_a_z), jnp.abs(now.z_a_z))  # A may be indefinite
        d, a_d = z + now.d * beta, a_z + now.a_d * beta
        (a_d_squared,) = reduce(dtype, [a_d * (precondition(a_d) * gain)])
        length = jnp.where(flat, 0, divide(z_a_z, a_d_squared))
        y, r = now.y + d * length, now.r - a_d * length
        return _Iterate(y, r, d, a_d, z_a_z, reduce(dtype, [r * r])[0], flat, now.steps + 1)

    zeros, (b_b,) = b.full(0), reduce(dtype, [b * b])
    aim = eps ** (2 * AIM_POWER) * b_b
    first = _Iterate(zeros, b, zeros, zeros, jnp.zeros_like(b_b), b_b, b_b < 0, jnp.int32(0))
    last = jax.lax.while_loop(going, step, vary_like(first))
    return last.y, last.miss <= aim
