"""The direction with memory: the three-term formula, preconditioned by limited-memory BFGS.

H holds the pairs before the newest, in the compact form of Byrd, Nocedal and Schnabel (1994).
Each pair is masked to the free set of its own iteration and scaled so that s·y = 1. With R the
upper triangle of SYᵀ and W = R⁻¹,

    Hv = r + SᵀWᵀ(a - Yr),  where  a = WSv,  q = v - Yᵀa,  r = H₀q.

Dropping the oldest pair deletes its row and column of W, and a new pair adds a column. So the
pairs sit in a ring, in any order, and there is no triangular solve and no loop over them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Move
from jax_sdprp.methods.direction import three_term
from jax_sdprp.methods.search import Wolfe
from jax_sdprp.vector import Vector, divide, on_one_device, reduce

DECAY = 0.9  # the weight that the learnt diagonal leaves to its past; chosen on CUTEst
BETTER_FIT = 2.0  # how much better than gamma that diagonal must fit to be used; likewise
# If the pairs can span the whole space, H₀ matters mostly at first. In a long, narrow valley a
# diagonal then does more harm than good, so it is dropped after this many iterations.
DIAGONAL_LIFE = 100
SMALL_LEAF = 128  # up to this size, rewriting a whole ring is faster than indexing into it


class _Scaling(NamedTuple):
    """H₀ = factor · a shape: the user's preconditioner, the learnt diagonal, or gamma."""

    s_squared: Vector  # decayed sums of squares; the diagonal is the root of their ratio
    y_squared: Vector
    gamma: Array  # s·y / y·y
    diagonal_fits: Array
    factor: Array  # makes y·H₀y = s·y


class _Memory(NamedTuple):
    s: Vector  # each leaf has a leading axis, the ring
    y: Vector
    w: Array
    age: Array  # pairs since the last restart
    scaling: _Scaling
    unit: Array  # 1 / max|g| at the last iterate: products of scaled gradients cannot overflow


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    pairs: int
    precondition: Callable[[Vector], Vector] | None

    wolfe: ClassVar = Wolfe(downhill=0.5, uphill=0.9)  # chosen on CUTEst

    def blank(self, x: Vector, dtype: Any) -> _Memory:
        zeros, zero = x.full(0), jnp.zeros((), dtype)
        ring = zeros.map(lambda leaf: jax.lax.broadcast(leaf, (self.pairs,)))
        w = jnp.zeros((self.pairs, self.pairs), dtype)
        scaling = _Scaling(zeros, zeros, zero, jnp.array(False), zero)
        return _Memory(ring, ring, w, jnp.zeros((), jnp.int32), scaling, zero)

    def direction(self, memory: _Memory, move: Move) -> tuple[Vector, _Memory]:
        dtype, keep = memory.w.dtype, ~move.fresh
        g, s = move.g.where(move.free), move.step.where(move.free)
        y = (move.g - move.g_old).where(move.free)
        mg = g if self.precondition is None else self.precondition(g).where(move.free)
        s_y, s_y_size, y_y, g_s, g_peak, mg_peak = reduce(
            dtype, [s * y, abs(s * y), y * memory.unit * y, g * s], [abs(g), abs(mg)]
        )
        # A pair without positive curvature becomes zero, and drops out of every formula.
        curved = keep & (s_y > move.eps * s_y_size) & jnp.isfinite(s_y)
        scale = jnp.where(curved, jax.lax.rsqrt(jnp.where(curved, s_y, 1)), 0)
        s, y, g_s = (s * scale).where(curved), (y * scale).where(curved), g_s * scale

        scaling, age = memory.scaling, jnp.where(keep, memory.age, 0)
        if self.precondition is None:
            gamma = jnp.where(keep, scaling.gamma, 1)
            gamma = jnp.where(curved, divide(s_y * memory.unit, y_y, gamma), gamma)
            diagonal, scaling = _learn(scaling._replace(gamma=gamma), s, y, scale, move)
            if g.size <= self.pairs:
                diagonal = diagonal.where(age < DIAGONAL_LIFE, gamma)

        def shape(v: Vector) -> Vector:
            v = v.where(move.free)
            return (
                diagonal * v if self.precondition is None else self.precondition(v).where(move.free)
            )

        w = jnp.where(keep, memory.w, 0)
        a_g, a_y = _times(w, _dots(memory.s, g, dtype)), _times(w, _dots(memory.s, y, dtype))
        q_g, q_y = g - _combine(memory.y, a_g), y - _combine(memory.y, a_y)
        r_y = shape(q_y)
        y_shape_y, q_r = reduce(dtype, [y * shape(y), q_g * r_y])
        factor = jnp.where(keep, scaling.factor * move.length, divide(1, mg_peak))
        factor = divide(1, y_shape_y, factor)

        # H is linear, so -Hg - (g·s) Hy needs the second half of only one product.
        g_hy = factor * q_r + jnp.sum(a_g * a_y)
        r = (shape(q_g) + r_y * g_s) * factor
        b = _times(w.T, a_g + a_y * g_s - _dots(memory.y, r, dtype))
        d = three_term(r + _combine(memory.s, b), s.full(0), s, g_hy, g_s, jnp.ones((), dtype))

        slot = jax.lax.rem(age, jnp.int32(self.pairs))
        here = jnp.arange(self.pairs, dtype=jnp.int32) == slot
        w = jnp.where(here[None, :], -a_y[:, None], w)
        w = jnp.where(here[:, None], here[None, :].astype(dtype), w)
        return d, _Memory(
            _store(memory.s, s, slot),
            _store(memory.y, y, slot),
            w,
            age + 1,
            scaling._replace(factor=factor),
            divide(1, g_peak),
        )


def _learn(
    old: _Scaling, s: Vector, y: Vector, scale: Array, move: Move
) -> tuple[Vector, _Scaling]:
    """A diagonal in each variable's own units, or gamma if that fits the pair nearly as well."""
    keep, gamma = ~move.fresh, old.gamma
    # A variable that rounding held still may have been on its way: credit it with an ulp.
    # Otherwise its scale would stay too small ever to move it.
    moved = abs(s).map(jnp.maximum, move.x.ulp().where(move.free) * scale)
    s_squared = (old.s_squared * DECAY).where(keep) + moved * moved
    y_squared = (old.y_squared * DECAY).where(keep) + y * y
    diagonal = s_squared.map(_root_ratio, y_squared, gamma)

    # (s·D⁻¹s)(y·Dy) is 1 if Dy is parallel to s, and grows with the angle between them.
    s_s, s_d_s, y_d_y = reduce(
        gamma.dtype, [moved * moved, moved / diagonal * moved, y * diagonal * y]
    )
    fits = jnp.where(scale > 0, s_s / gamma > BETTER_FIT * s_d_s * y_d_y, keep & old.diagonal_fits)
    return diagonal.where(fits, gamma), _Scaling(s_squared, y_squared, gamma, fits, old.factor)


def _root_ratio(top: Array, bottom: Array, otherwise: Array) -> Array:
    return jnp.where(top > 0, divide(jnp.sqrt(top), jnp.sqrt(bottom), otherwise), otherwise)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _dots(ring: Vector, v: Vector, dtype: Any) -> Array:
    """The inner product of v with each vector of the ring."""

    def dots(rows: Array, leaf: Array) -> Array:
        if _as_matrix(rows):
            return jnp.matmul(rows.reshape(len(rows), -1), leaf.ravel(), precision="highest")
        return jnp.sum(rows * leaf[None], tuple(range(1, rows.ndim)))

    return sum((part.astype(dtype) for part in ring.map(dots, v).leaves), jnp.zeros(1, dtype))


def _combine(ring: Vector, weights: Array) -> Vector:
    """The ring's vectors, weighted and summed."""

    def combine(rows: Array, weights: Array) -> Array:
        if _as_matrix(rows):
            flat = jnp.matmul(weights, rows.reshape(len(rows), -1), precision="highest")
            return flat.reshape(rows.shape[1:])
        return jnp.sum(rows * _column(weights, rows), axis=0)

    return ring.map(combine, weights)


def _as_matrix(rows: Array) -> bool:
    """Whether to flatten a leaf for a matrix product: faster if it is large, but it may gather."""
    return rows.size > len(rows) * SMALL_LEAF and on_one_device(rows)


def _store(ring: Vector, v: Vector, slot: Array) -> Vector:
    def store(rows: Array, leaf: Array) -> Array:
        if leaf.size > SMALL_LEAF:
            return jax.lax.dynamic_update_index_in_dim(rows, leaf, slot, 0)
        here = jnp.arange(len(rows), dtype=slot.dtype) == slot
        return jnp.where(_column(here, rows), leaf[None], rows)

    return ring.map(store, v)


def _column(values: Array, rows: Array) -> Array:
    return jnp.expand_dims(values, tuple(range(1, rows.ndim)))
