"""Solving with the reduced Hessian. A solve that fails gives NaN, never a wrong number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_sdprp.sharding import is_split, vary_like
from jax_sdprp.vector import Vector, divide, max_norm, reduce

Operator = Callable[[Vector], Vector]

MAX_DIRECT_SIZE = 200  # up to this many variables, the matrix is formed and factorised
MAX_CG_STEPS = 20_000
COLUMNS = 256  # of a larger matrix are formed at once, which bounds the memory
NULL_ULPS = 16  # an eigenvalue within this many ulps of the largest is taken for zero
CG_AIM = 0.6  # CG aims for a residual of eps to this power: 4e-10 in float64, 7e-5 in float32
RESIDUAL_LIMIT = 30  # times √eps, the largest relative residual accepted: 4e-7, and 1e-2


def solve_symmetric(
    matvec: Operator, b: Vector, precondition: Operator, dtype: Any, eps: float
) -> Vector:
    """v with matvec(v) = b. It is linear in b, transposes, and can be differentiated again."""

    like = b

    def solve(matvec: Operator, b: Vector) -> Vector:
        size = max_norm(b, dtype)
        unit = b * divide(1, size)
        if b.size <= MAX_DIRECT_SIZE and not any(map(is_split, b.leaves)):
            v, miss = _direct(matvec, unit, eps)
        else:
            v, miss = _iterative(matvec, unit, widened(precondition, like, dtype), dtype, eps)
        solved = (miss <= RESIDUAL_LIMIT * eps**0.5) & jnp.isfinite(size)
        # Zero in gives zero out whatever the matrix, so an unused solve cannot spoil anything.
        return (v * size * nan_unless(solved | (size == 0), dtype)).where(size != 0)

    if b.size == 0:
        return b
    wide = widened(matvec, like, dtype), _widen(b, dtype)
    return _narrow(jax.lax.custom_linear_solve(*wide, solve, symmetric=True), like)


def widened(operator: Operator, like: Vector, dtype: Any) -> Operator:
    """The operator on vectors of one dtype."""
    return lambda v: _widen(operator(_narrow(v, like)), dtype)


def _widen(v: Vector, dtype: Any) -> Vector:
    return v.map(lambda leaf: leaf.astype(dtype))


def _narrow(v: Vector, like: Vector) -> Vector:
    return v.map(lambda leaf, model: leaf.astype(model.dtype), like)


def dense(matvec: Operator, like: Vector) -> tuple[Array, Array]:
    """A scale for each variable, and the operator's matrix so scaled that its diagonal is 1.

    Then the variables' units play no part in what counts as singular.
    """
    flat, unravel = ravel_pytree(like)
    positions = jnp.arange(flat.size)

    def column(position: Array) -> Array:
        unit = (positions == position).astype(flat.dtype) + jnp.zeros_like(flat)
        return ravel_pytree(matvec(unravel(unit)))[0]

    few = flat.size <= COLUMNS
    matrix = (
        jax.vmap(column)(positions) if few else jax.lax.map(column, positions, batch_size=COLUMNS)
    )
    scale = jax.lax.stop_gradient(divide(1, jnp.sqrt(jnp.abs(jnp.diagonal(matrix))), 1))
    return scale, scale[:, None] * matrix * scale[None, :]


def is_null(eigenvalues: Array, eps: float) -> Array:
    return ~(jnp.abs(eigenvalues) > NULL_ULPS * eps * jnp.max(jnp.abs(eigenvalues)))


def nan_unless(condition: Array, dtype: Any) -> Array:
    """1 or NaN. Unlike `where`, it makes no NaN for `jax_debug_nans` to find when all is well."""
    return condition.astype(dtype) / condition.astype(dtype)


def _direct(matvec: Operator, b: Vector, eps: float) -> tuple[Vector, Array]:
    """The least-norm solution by eigenvalues, and the fraction of b that it cannot reach."""
    rhs, unravel = ravel_pytree(b)
    scale, matrix = dense(matvec, b)
    values, vectors = jnp.linalg.eigh(matrix)
    parts = jnp.matmul(scale * rhs, vectors, precision="highest")
    null = is_null(values, eps)
    solution = jnp.where(null, 0, parts / jnp.where(null, 1, values))
    miss = divide(jnp.max(jnp.abs(jnp.where(null, parts, 0))), jnp.max(jnp.abs(parts)), jnp.inf)
    return unravel(scale * jnp.matmul(vectors, solution, precision="highest")), miss


class _Iterate(NamedTuple):
    v: Vector
    residual: Vector
    direction: Vector
    r_r: Array
    r_z: Array  # the residual times its preconditioned form
    steps: Array


def _iterative(
    matvec: Operator, b: Vector, precondition: Operator, dtype: Any, eps: float
) -> tuple[Vector, Array]:
    """Conjugate gradients, and the true relative residual.

    `jax.scipy.sparse.linalg.cg` flattens every leaf for its inner products. That gathers a leaf
    sharded along any axis but its first, and is refused outright on a mesh with explicit axes.
    """

    def going(now: _Iterate) -> Array:
        return (now.r_r > eps ** (2 * CG_AIM) * b_b) & (now.steps < min(10 * b.size, MAX_CG_STEPS))

    def step(now: _Iterate) -> _Iterate:
        product = matvec(now.direction)
        length = now.r_z / reduce(dtype, [now.direction * product])[0]
        residual = now.residual - product * length
        z = precondition(residual)
        r_r, r_z = reduce(dtype, [residual * residual, residual * z])
        direction = z + now.direction * (r_z / now.r_z)
        return _Iterate(
            now.v + now.direction * length, residual, direction, r_r, r_z, now.steps + 1
        )

    z = precondition(b)
    b_b, b_z = reduce(dtype, [b * b, b * z])
    v = jax.lax.while_loop(
        going, step, vary_like(_Iterate(b.full(0), b, z, b_b, b_z, jnp.int32(0)))
    ).v
    residual = matvec(v) - b
    return v, jnp.sqrt(divide(reduce(dtype, [residual * residual])[0], b_b))
