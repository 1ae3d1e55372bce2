"""A small symmetric matrix H, formed whole: its scaling A = SHS, and solving with A.

At most minima A is positive definite, and its Cholesky factor does. Eigenvalues cost about ten
times as much, so they are taken only if A may be singular or indefinite.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve

from jax_sdprp.branches import once_if
from jax_sdprp.derivatives.matrix_free import NULL_ULPS, Inverse, Operator
from jax_sdprp.pseudorandom import signs
from jax_sdprp.sharding import on_one_device
from jax_sdprp.vector import Vector, divide, flatten, map_units, times

COLUMNS = 256  # of a large matrix are formed at once, which bounds the memory
NULL_POWER = 0.4  # a part of b in the null space is put down to rounding below eps to this power
MARGIN = 4.0  # by which the least eigenvalue must seem to be clear of those taken for zero
SHARES = 8  # under vmap, eigenvalues are taken for this fraction of the lanes at a time


class _Spectrum(NamedTuple):
    """A = VΛVᵀ."""

    scale: Array
    vectors: Array  # as rows, which is how LAPACK lays them out, so that no loop copies them
    values: Array


def solver(matvec: Operator, free: Vector, like: Vector, eps: float) -> tuple[Vector, Inverse]:
    """S and the pseudo-inverse of A, where H is `matvec` on the free set and I elsewhere."""
    unravel, is_free = ravel_pytree(like)[1], flatten(free, bool)
    # It is masked afterwards, so under vmap a matrix that the lanes share is formed only once.
    whole = matrix_of(matvec, like)
    scale, factor = _cholesky(whole, is_free)
    random = flatten(signs(like, jnp.int32(0)), whole.dtype)
    is_definite = _is_clearly_definite(factor, is_free, random, eps)
    unused = _Spectrum(scale, jnp.zeros_like(whole), jnp.zeros_like(scale))
    # Without jit, each trace would wrap the rule anew, and so miss the cache of programs.
    spectrum = jax.jit(_eigenvalues_if)(~is_definite, whole, is_free, unused)

    def inverse(vector: Vector) -> tuple[Vector, Array]:
        b = ravel_pytree(vector)[0]
        # A lane that has a factor keeps its solution, and the others still have their b.
        first = jnp.where(is_definite, cho_solve((factor, True), b), b), is_definite
        y, in_range = once_if(~is_definite, lambda old: _least_norm(spectrum, old[0], eps), first)
        return unravel(y), in_range

    return unravel(spectrum.scale), inverse


def matrix_of(matvec: Operator, like: Vector) -> Array:
    flat, unravel = ravel_pytree(like)
    return map_units(lambda unit: ravel_pytree(matvec(unravel(unit)))[0], flat, COLUMNS)


def scaled(matrix: Array) -> tuple[Array, Array]:
    """A scale for each variable, and the matrix so scaled that its diagonal is 1.

    Then the variables' units play no part in what counts as singular.
    """
    sizes = jnp.abs(jax.lax.stop_gradient(matrix))
    scale = divide(1, jnp.sqrt(jnp.diagonal(sizes)))
    for _ in range(2):  # a row with a zero there, as a constraint's has, gets a largest entry of 1
        scale = jnp.where(scale > 0, scale, divide(1, jnp.max(sizes * scale[None, :], axis=1)))
    return scale, scale[:, None] * matrix * scale[None, :]


def is_null(eigenvalues: Array, eps: float) -> Array:
    return ~(jnp.abs(eigenvalues) > NULL_ULPS * eps * jnp.max(jnp.abs(eigenvalues)))


def _reduced(whole: Array, is_free: Array) -> Array:
    identity = jnp.eye(len(whole), dtype=whole.dtype)
    return jnp.where(is_free[:, None] & is_free[None, :], whole, identity)


def _cholesky(whole: Array, is_free: Array) -> tuple[Array, Array]:
    """S, and the lower factor of A."""
    scale = divide(1, jnp.sqrt(jnp.where(is_free, jnp.abs(jnp.diagonal(whole)), 1)))
    matrix = scale[:, None] * _reduced(whole, is_free) * scale[None, :]
    return scale, jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _is_clearly_definite(factor: Array, is_free: Array, random: Array, eps: float) -> Array:
    """Rounding may let a singular matrix be factorised, so inverse iteration checks the factor."""
    first = cho_solve((factor, True), random)
    least = jnp.max(jnp.abs(first)) / jnp.max(jnp.abs(cho_solve((factor, True), first)))
    largest = jnp.sum(is_free, dtype=factor.dtype)  # at most, since that is the trace
    return least > MARGIN * NULL_ULPS * eps * largest  # which is false for NaN


def _eigenvalues(whole: Array, is_free: Array) -> _Spectrum:
    scale, matrix = scaled(_reduced(whole, is_free))
    values, vectors = jnp.linalg.eigh(matrix)
    return _Spectrum(scale, vectors.T, values)


def _least_norm(spectrum: _Spectrum, b: Array, eps: float) -> tuple[Array, Array]:
    """The solution of least norm, and whether there is any."""
    _, vectors, values = spectrum
    null, parts = is_null(values, eps), times(vectors, b)
    in_range = jnp.all(~null | (jnp.abs(parts) <= eps**NULL_POWER * jnp.max(jnp.abs(parts))))
    return times(jnp.where(null, 0, parts / jnp.where(null, 1, values)), vectors), in_range


def _in_one_lane(needed: Array, whole: Array, is_free: Array, otherwise: _Spectrum) -> _Spectrum:
    return once_if(needed, lambda _: _eigenvalues(whole, is_free), otherwise)


_eigenvalues_if = jax.custom_batching.custom_vmap(_in_one_lane)


@_eigenvalues_if.def_vmap
def _in_some_lanes(lanes: int, batched: Any, *inputs: Any) -> tuple[_Spectrum, _Spectrum]:
    """Gather the lanes that need them, unless those may be on different devices."""
    needed, whole, is_free, spectrum = zip(inputs, batched, strict=True)

    def with_lanes(array: Array, has_lanes: bool) -> Array:
        return array if has_lanes else jnp.broadcast_to(array, (lanes, *array.shape))

    mapped = jax.tree.map(lambda _: True, inputs[-1])
    if not (lanes and on_one_device(inputs[-1].vectors)):
        axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, tuple(batched))
        return jax.vmap(_in_one_lane, axes)(*inputs), mapped
    first = with_lanes(*needed), jax.tree.map(with_lanes, *spectrum)

    def take_some(carry: tuple[Array, _Spectrum]) -> tuple[Array, _Spectrum]:
        (some,) = jnp.nonzero(carry[0], size=-(-lanes // SHARES), fill_value=lanes)
        problems = with_lanes(*whole), with_lanes(*is_free)
        found = False, jax.vmap(_eigenvalues)(*(a.at[some].get(mode="clip") for a in problems))
        return jax.tree.map(lambda old, new: old.at[some].set(new, mode="drop"), carry, found)

    return jax.lax.while_loop(lambda carry: jnp.any(carry[0]), take_some, first)[1], mapped
