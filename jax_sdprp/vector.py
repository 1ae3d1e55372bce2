"""Arithmetic on the variables, array by array, so that formulas read as they do on paper."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp import form
from jax_sdprp.sharding import full_like, on_one_device

PyTree = Any

# XLA's CPU code for a long reduction is scalar, but it vectorises the sum of a few rows.
FOLD, FOLDED = 4, 512  # so many rows, from so many elements
# Many partial sums are added block by block, for speed and for rounding.
BLOCK, BLOCKED = 512, 8192  # so many at a time, from so many


def _binary(op: Callable[[Any, Any], Any]) -> Callable[["Vector", Any], "Vector"]:
    return lambda left, right: left.map(op, right)


class Vector:
    """Arrays with elementwise operators. Each keeps its dtype and its sharding."""

    __slots__ = ("leaves",)

    def __init__(self, leaves: Iterable[Any]) -> None:
        self.leaves = tuple(leaves)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    def map(self, fn: Callable[..., Any], *others: Any) -> "Vector":
        """Apply `fn` to matching leaves. A scalar among `others` takes each leaf's dtype."""
        columns = [
            other.leaves
            if isinstance(other, Vector)
            else [_scalar(other, leaf.dtype) for leaf in self.leaves]
            for other in others
        ]
        return Vector(fn(*row) for row in zip(self.leaves, *columns, strict=True))

    def where(self, condition: "Vector | Array", otherwise: Any = 0) -> "Vector":
        """This vector where `condition` holds, and `otherwise` elsewhere."""
        if isinstance(condition, Vector):
            return self.map(lambda a, c, b: jnp.where(c, a, b), condition, otherwise)
        return self.map(lambda a, b: jnp.where(condition, a, b), otherwise)

    def then(self, other: "Vector") -> "Vector":
        """Both, end to end."""
        return Vector(self.leaves + other.leaves)

    def at_least(self, floor: Any) -> "Vector":
        return self.map(jnp.maximum, floor)

    def at_most(self, ceiling: Any) -> "Vector":
        return self.map(jnp.minimum, ceiling)

    def indicator(self, like: "Vector") -> "Vector":
        """This mask as ones and zeros, with the dtypes of `like`."""
        return self.map(lambda mask, leaf: mask.astype(leaf.dtype), like)

    def full(self, value: Any, dtype: Any = None) -> "Vector":
        return self.map(lambda leaf: full_like(leaf, value, dtype))

    def ulp(self) -> "Vector":
        """Between one and two units in the last place of each component."""
        return self.map(lambda leaf: jnp.abs(leaf) * float(jnp.finfo(leaf.dtype).eps))

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    def __invert__(self) -> "Vector":
        return self.map(operator.invert)

    __add__ = _binary(operator.add)
    __sub__ = _binary(operator.sub)
    __mul__ = __rmul__ = _binary(operator.mul)
    __truediv__ = _binary(operator.truediv)
    __and__ = _binary(operator.and_)
    __or__ = _binary(operator.or_)
    __lt__ = _binary(operator.lt)
    __le__ = _binary(operator.le)
    __gt__ = _binary(operator.gt)
    __ge__ = _binary(operator.ge)


jax.tree_util.register_pytree_node(
    Vector, lambda vector: (vector.leaves, None), lambda _, leaves: Vector(leaves)
)


def _scalar(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)


def divide(numerator: Any, denominator: Array, otherwise: Any = 0) -> Array:
    """The quotient where the denominator is positive and finite. It never computes 0/0."""
    usable = (denominator > 0) & jnp.isfinite(denominator)
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def times(left: Array, right: Array) -> Array:
    """The matrix product, which an accelerator would otherwise lower to fewer bits."""
    return jnp.matmul(left, right, precision="highest")


def small_product(left: Array, right: Array) -> Array:
    """left · rightᵀ. A CPU goes row by row, since for two matrices it would call a library."""
    row = functools.partial(times, right)
    return jax.vmap(row)(left) if form.is_accelerated() else jax.lax.map(row, left)


def map_units(function: Callable[[Array], Any], like: Array, at_once: int) -> Any:
    """`function` of each unit vector with the type of `like`. `at_once` bounds the memory."""
    positions = jnp.arange(like.size)

    def at(position: Array) -> Any:
        unit = (positions == position).astype(like.dtype).reshape(like.shape)
        return function(unit + jnp.zeros_like(like))

    if like.size <= at_once:
        return jax.vmap(at)(positions)
    return jax.lax.map(at, positions, batch_size=at_once)


def flatten(vector: Vector, dtype: Any) -> Array:
    """As one array. It may have no leaves."""
    parts = [leaf.astype(dtype).ravel() for leaf in vector.leaves]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype)


def unflatten(array: Array, like: Vector) -> Vector:
    ends = np.cumsum([0, *(leaf.size for leaf in like.leaves)])
    return Vector(
        array[start:end].reshape(leaf.shape).astype(leaf.dtype)
        for start, end, leaf in zip(ends, ends[1:], like.leaves, strict=False)
    )


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """One of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def reduce(dtype: Any, sums: Sequence[Vector] = (), peaks: Sequence[Vector] = ()) -> list[Array]:
    """The sum of each of `sums`, then the maximum of each of `peaks` (at least 0), as `dtype`.

    A NaN spoils a sum, but a maximum may miss it.
    Inner products are sums of elementwise products, which no device lowers to fewer bits.
    """
    ops = [jax.lax.add] * len(sums) + [_larger] * len(peaks)
    results = [[jnp.zeros((), dtype)] for _ in ops]
    for terms in zip(*(vector.leaves for vector in (*sums, *peaks)), strict=True):
        for result, value in zip(results, _reduce_leaf(terms, ops), strict=True):
            result.append(value.astype(dtype))
    return [functools.reduce(op, result) for op, result in zip(ops, results, strict=True)]


def reduce_named(dtype: Any, sums: dict[str, Vector], peaks: dict[str, Vector]) -> dict[str, Array]:
    """`reduce`, for too many results to tell apart by their order."""
    results = reduce(dtype, list(sums.values()), list(peaks.values()))
    return dict(zip([*sums, *peaks], results, strict=True))


def _larger(a: Array, b: Array) -> Array:
    return jax.lax.select(a > b, a, b)  # the care that `max` takes over NaN triples the time


def max_norm(vector: Vector, dtype: Any) -> Array:
    peaks = (jnp.max(jnp.abs(leaf), initial=0).astype(dtype) for leaf in vector.leaves)
    return functools.reduce(jnp.maximum, peaks, jnp.zeros((), dtype))


def norm(vector: Vector, dtype: Any) -> Array:
    """The Euclidean norm, scaled so that the squares cannot overflow."""
    peak = max_norm(vector, dtype)
    scaled = vector * divide(1, peak)
    return peak * jnp.sqrt(reduce(dtype, [scaled * scaled])[0])


def every(mask: Vector) -> Array:
    return functools.reduce(operator.and_, map(jnp.all, mask.leaves), jnp.array(True))


def _reduce_leaf(terms: Sequence[Array], ops: Sequence[Callable[..., Array]]) -> Sequence[Array]:
    # One reduction with many results reads the vectors once, and stores no product. XLA can split
    # it across devices only with an all-gather, so it is kept for programs with a single device.
    if not on_one_device(terms[0]):
        return [
            jnp.sum(term) if op is jax.lax.add else jnp.max(term, initial=0)
            for op, term in zip(ops, terms, strict=True)
        ]

    if len(terms) == 1:  # alone, it would be split into a tree of kernels, with its terms stored
        return _reduce_leaf([*terms] * 2, [jax.lax.add, _larger])[ops[0] is _larger :][:1]

    def together(operands: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
        return jax.lax.reduce(
            tuple(operands),
            tuple(jnp.zeros((), operand.dtype) for operand in operands),
            lambda left, right: tuple(op(a, b) for op, a, b in zip(ops, left, right, strict=True)),
            axes,
        )

    size = terms[0].size
    if size < FOLDED or form.is_accelerated():
        return together(terms, range(terms[0].ndim))
    flat, whole = [term.ravel() for term in terms], size - size % FOLD
    partial = together([term[:whole].reshape(FOLD, -1) for term in flat], [0])
    if (length := whole // FOLD) >= BLOCKED:
        padded = [jnp.pad(part, (0, -length % BLOCK)) for part in partial]
        partial = together([part.reshape(-1, BLOCK) for part in padded], [1])
    results = together(partial, [0])
    if whole == size:
        return results
    rest = together([term[whole:] for term in flat], [0])
    return [op(a, b) for op, a, b in zip(ops, results, rest, strict=True)]
