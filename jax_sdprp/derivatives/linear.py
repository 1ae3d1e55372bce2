"""Solving with the reduced Hessian H. A solve that fails gives NaN, never a wrong number.

1. Scale it to A = SHS, whose rows are of one size. Then the units of x and f play no part.
2. Solve with A: by its eigenvalues if it is small, and otherwise from its products alone.
3. Refine: solve again for the residual, and add that correction. This finds the components that
   are tiny relative to the rest. And the last correction is about the size of the error.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_sdprp.derivatives import matrix_free
from jax_sdprp.derivatives.matrix_free import NULL_ULPS, Inverse, Operator
from jax_sdprp.sharding import is_split, vary_like
from jax_sdprp.vector import Vector, divide, every, map_units, max_norm

MAX_DIRECT_SIZE = 200  # up to this many variables, the matrix is formed and factorised
COLUMNS = 256  # of a larger matrix are formed at once, which bounds the memory
NULL_POWER = 0.4  # a part of b in the null space is put down to rounding below eps to this power
MAX_ROUNDS = 3  # the solve, and its corrections
MAX_ERROR = 0.01  # the largest last correction that is accepted, relative to the solution


def solve_symmetric(
    matvec: Operator,
    product: Operator,
    b: Vector,
    precondition: Operator | None,
    dtype: Any,
    eps: float,
) -> Vector:
    """v with matvec(v) = b. It is linear in b, transposes, and can be differentiated again.

    `product` is the same operator. The solve runs that one, and only `matvec` is differentiated.
    """
    product = widened(product, b, dtype)
    precondition = precondition and widened(precondition, b, dtype)

    def solve(_: Operator, b: Vector) -> Vector:
        if b.size <= MAX_DIRECT_SIZE and not any(map(is_split, b.leaves)):
            scale, inverse = _by_eigenvalues(product, b, eps)
        else:
            scale, inverse = matrix_free.solver(product, b, precondition, eps)
        size = max_norm(b, dtype)
        v, solved = _refine(product, b * divide(1, size), scale, inverse, dtype)
        solved &= jnp.isfinite(size) & every((scale > 0) | (abs(b) <= 0))  # a row of zeros
        # Zero in gives zero out whatever the matrix, so an unused solve cannot spoil anything.
        return (v * size * nan_unless(solved | (size == 0), dtype)).where(size != 0)

    if b.size == 0:
        return b
    wide = _coupled(_widen(b, dtype))
    v = jax.lax.custom_linear_solve(widened(matvec, b, dtype), wide, solve, symmetric=True)
    return _narrow(_coupled(v), b)


def _coupled(v: Vector) -> Vector:
    """v, with each leaf seeming to depend on all of them.

    JAX cannot transpose a linear solve if it knows that some leaf of the right-hand side is zero.
    In a second derivative, that side may be a cotangent of the solution.
    """
    return v + sum(jnp.sum(0 * leaf) for leaf in v.leaves) if len(v.leaves) > 1 else v


def _refine(
    matvec: Operator, b: Vector, scale: Vector, inverse: Inverse, dtype: Any
) -> tuple[Vector, Array]:
    """The solution v = Sy, and whether it can be trusted."""

    def going(carry: tuple[Vector, Vector, Array, Array]) -> Array:
        y, correction, solvable, rounds = carry
        return solvable & (rounds < MAX_ROUNDS) & ~every(abs(correction) <= abs(y) * MAX_ERROR)

    def correct(carry: tuple[Vector, Vector, Array, Array]) -> tuple[Vector, Vector, Array, Array]:
        y, _, _, rounds = carry
        residual = scale * (b - matvec(scale * y))
        size = max_norm(residual, dtype)
        unit, in_range = inverse(residual * divide(1, size))
        # A later residual is mostly rounding, of which a part may well lie in the null space.
        return y + unit * size, unit * size, in_range | (rounds > 0), rounds + 1

    first = vary_like((b.full(0), b.full(1), jnp.array(True), jnp.int32(0)), scale)
    y, correction, solvable, _ = jax.lax.while_loop(going, correct, first)
    return scale * y, solvable & (max_norm(correction, dtype) <= MAX_ERROR * max_norm(y, dtype))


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
    matrix = map_units(lambda unit: ravel_pytree(matvec(unravel(unit)))[0], flat, COLUMNS)
    sizes = jnp.abs(jax.lax.stop_gradient(matrix))
    scale = divide(1, jnp.sqrt(jnp.diagonal(sizes)))
    for _ in range(2):  # a row with a zero there, as a constraint's has, gets a largest entry of 1
        scale = jnp.where(scale > 0, scale, divide(1, jnp.max(sizes * scale[None, :], axis=1)))
    return scale, scale[:, None] * matrix * scale[None, :]


def is_null(eigenvalues: Array, eps: float) -> Array:
    return ~(jnp.abs(eigenvalues) > NULL_ULPS * eps * jnp.max(jnp.abs(eigenvalues)))


def nan_unless(condition: Array, dtype: Any) -> Array:
    """1 or NaN. Unlike `where`, it makes no NaN for `jax_debug_nans` to find when all is well."""
    return condition.astype(dtype) / condition.astype(dtype)


def _by_eigenvalues(matvec: Operator, like: Vector, eps: float) -> tuple[Vector, Inverse]:
    """S, and the pseudo-inverse of A."""
    unravel, (scale, matrix) = ravel_pytree(like)[1], dense(matvec, like)
    values, vectors = jnp.linalg.eigh(matrix)
    null = is_null(values, eps)

    def inverse(b: Vector) -> tuple[Vector, Array]:
        parts = jnp.matmul(ravel_pytree(b)[0], vectors, precision="highest")
        solution = jnp.where(null, 0, parts / jnp.where(null, 1, values))
        in_range = jnp.all(~null | (jnp.abs(parts) <= eps**NULL_POWER * jnp.max(jnp.abs(parts))))
        return unravel(jnp.matmul(vectors, solution, precision="highest")), in_range

    return unravel(scale), inverse
