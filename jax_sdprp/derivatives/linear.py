"""Solving with the reduced Hessian H. A solve that fails gives NaN, never a wrong number.

1. Scale it to A = SHS, whose rows are of one size. Then the units of x and f play no part.
2. Solve with A: by a factorisation if it is small, and otherwise from its products alone.
3. Refine: solve again for the residual, and add that correction. This finds the components that
   are tiny relative to the rest. And the last correction is about the size of the error.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling.products import for_any_platform
from jax_sdprp.derivatives import factorised, matrix_free
from jax_sdprp.derivatives.curvature import reduced
from jax_sdprp.derivatives.matrix_free import Inverse, Operator
from jax_sdprp.sharding import is_split, vary_like
from jax_sdprp.vector import Vector, divide, every, max_norm

MAX_DIRECT_SIZE = 200  # up to this many variables, the matrix is formed and factorised
MAX_ROUNDS = 3  # the solve, and its corrections
MAX_ERROR = 0.01  # the largest last correction that is accepted, relative to the solution


def solve_symmetric(
    matvec: Operator,
    product: Operator,
    free: Vector,
    b: Vector,
    precondition: Operator | None,
    dtype: Any,
    eps: float,
) -> Vector:
    """v with matvec(v) = b on the free set, and v = b elsewhere.

    It is linear in b, transposes, and can be differentiated again. `product` is the same operator.
    The solve runs that one, and only `matvec` is differentiated.
    """
    whole = widened(product, b, dtype)
    matvec, product = reduced(matvec, free), reduced(whole, free)
    precondition = precondition and widened(reduced(precondition, free), b, dtype)
    is_small = b.size <= MAX_DIRECT_SIZE and not any(map(is_split, b.leaves))

    def solve(b: Vector) -> Vector:
        if is_small:
            scale, inverse = factorised.solver(whole, free, b, eps)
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
    # Without a factorisation, nearly all of the time goes to products with a vector.
    run = solve if is_small else functools.partial(for_any_platform, solve)
    v = jax.lax.custom_linear_solve(
        widened(matvec, b, dtype), wide, lambda _, b: run(b), symmetric=True
    )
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


def nan_unless(condition: Array, dtype: Any) -> Array:
    """1 or NaN. Unlike `where`, it makes no NaN for `jax_debug_nans` to find when all is well."""
    return condition.astype(dtype) / condition.astype(dtype)
