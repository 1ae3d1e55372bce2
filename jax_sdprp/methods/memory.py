"""The direction with memory: d = -Hg, where H is limited-memory BFGS over a learnt diagonal.

H holds the newest pair, so Hy = s, and the last two terms of the three-term formula cancel. It is
in the compact form of Byrd, Nocedal and Schnabel (1994). Each pair is masked to the free set of its
own iteration and scaled so that s·y = 1. With R the upper triangle of SYᵀ and W = R⁻¹,

    Hg = r + SᵀWᵀ(a - Yr),  where  a = WSg,  r = H₀(g - Yᵀa).

Dropping the oldest pair deletes its row and column of W, and a new pair adds a column. So the
pairs sit in a ring, in any order, and there is no triangular solve and no loop over them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods import ring
from jax_sdprp.methods.base import Move
from jax_sdprp.methods.line_search import Wolfe
from jax_sdprp.vector import Vector, divide, max_norm, reduce

# These three were chosen on CUTEst.
DECAY = 0.95  # the weight that the learnt diagonal leaves to its past
BETTER_FIT = 4.0  # how much better than a scalar that diagonal must fit to be used
GROWTH = 3.0  # of H₀, after a step without positive curvature
LEAST_SHARE = 0.01  # no entry of H₀ is below this fraction of what the variables' sizes suggest


class _Diagonal(NamedTuple):
    """The learnt diagonal is the root of the ratio of two decayed sums of squares."""

    s_squared: Vector
    y_squared: Vector
    scalar: Array  # s·y / y·y
    fits: Array  # whether the diagonal is used, and not that


class _Memory(NamedTuple):
    s: Vector  # rings
    y: Vector
    w: Array
    age: Array  # pairs since the last restart
    diagonal: _Diagonal
    factor: Array  # scales H₀. Before the first pair, it is the length of the relative step


@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    pairs: int
    precondition: Callable[[Vector], Vector] | None

    wolfe: ClassVar = Wolfe(downhill=0.9, uphill=None)  # so the first trial is mostly accepted

    def init(self, x: Vector, dtype: Any) -> _Memory:
        zeros, empty = x.full(0), ring.empty(x, self.pairs)
        w, zero = jnp.zeros((self.pairs, self.pairs), dtype), jnp.zeros((), dtype)
        diagonal = _Diagonal(zeros, zeros, zero, jnp.array(False))
        return _Memory(empty, empty, w, jnp.zeros((), jnp.int32), diagonal, zero)

    def direction(self, memory: _Memory, move: Move) -> tuple[Vector, _Memory]:
        (old, new, trial, size, restart, _), free, dtype = move.step, move.free, memory.w.dtype
        g, s, y = new.g.where(free), (new.x - old.x).where(free), (new.g - old.g).where(free)
        per_fall = divide(1, -trial.predicted)  # products of gradients so scaled cannot overflow
        relative = y * per_fall * size
        s_y, s_y_size, relative_y_y, pull, unit_pull = reduce(
            dtype,
            [s * y, abs(s * y), relative * relative],
            [abs(g) * size, (abs(g) * move.unit).where(size <= 0)],
        )
        # A pair without positive curvature becomes zero, and drops out of every formula.
        curved = ~restart & (s_y > move.eps * s_y_size) & jnp.isfinite(s_y)
        scale = jnp.where(curved, jax.lax.rsqrt(jnp.where(curved, s_y * move.bend, 1)), 0)
        s, y = (s * scale).where(curved), (y * (scale * move.bend)).where(curved)

        age = jnp.where(restart, 0, memory.age)
        slot = jax.lax.rem(age, jnp.int32(self.pairs))
        age += curved.astype(jnp.int32)
        factor = jnp.where(restart, move.first_step, _grown(memory.factor, move))

        diagonal = memory.diagonal
        if self.precondition is None:
            # size² times this is the multiple of the identity that fits, in relative units.
            sized = divide(s_y * per_fall * per_fall, relative_y_y * move.bend)
            sized = jnp.where(curved, sized, 0)
            entries, diagonal, factor = _learn(diagonal, s, y, scale, sized, factor, move)
        else:
            factor = divide(1, reduce(dtype, [y * self.precondition(y)])[0], factor)

        all_s, all_y = ring.store(memory.s, s, slot), ring.store(memory.y, y, slot)
        s_g, s_y = ring.dots(all_s, [g, y], dtype)
        w = _with_pair(jnp.where(restart, 0, memory.w), s_y, slot)
        a = _times(w, s_g)
        q = (g - ring.combine(all_y, a)).where(free)
        r = entries * q if self.precondition is None else self.precondition(q).where(free) * factor
        d = r + ring.combine(all_s, _times(w.T, a - ring.dots(all_y, [r], dtype)[0]))

        if self.precondition is None:
            first = _first_step(g, size, move.unit, pull, unit_pull) * factor
        else:
            length = max_norm(size.where(size > 0, move.unit), dtype) * factor
            first = r * divide(length, max_norm(r, dtype))
        return -d.where(age > 0, first), _Memory(all_s, all_y, w, age, diagonal, factor)


def _first_step(g: Vector, size: Vector, unit: Vector, pull: Array, unit_pull: Array) -> Vector:
    """The gradient in units of each variable's size, such that none moves by more than that."""
    # Variables without a size must not outweigh those that have one.
    size = size.where(
        size > 0, unit * jnp.where(pull > 0, jnp.minimum(divide(pull, unit_pull), 1), 1)
    )
    return size * (size * g * divide(1, jnp.where(pull > 0, pull, unit_pull)))


def _learn(
    old: _Diagonal, s: Vector, y: Vector, scale: Array, sized: Array, factor: Array, move: Move
) -> tuple[Vector, _Diagonal, Array]:
    """H₀: a diagonal in each variable's own units, or a scalar if that fits nearly as well."""
    keep, size, dtype = ~move.step.restart, move.step.size, factor.dtype
    # A variable that rounding held still may have been on its way: credit it with an ulp.
    # Otherwise its scale would stay too small ever to move it.
    moved = abs(s).at_least(move.step.new.x.ulp().where(move.free) * scale)
    s_squared = (old.s_squared * DECAY).where(keep) + moved * moved
    y_squared = (old.y_squared * DECAY).where(keep) + y * y
    known = (s_squared > 0) & (y_squared > 0)
    learnt = s_squared.map(jnp.sqrt) * y_squared.where(known, 1).map(jax.lax.rsqrt)

    # (s·D⁻¹s)(y·Dy) is 1 if Dy is parallel to s, and grows with the angle between them.
    s_s, y_y, s_d_s, y_d_y = reduce(
        dtype,
        [
            moved * moved,
            y * y,
            (moved / learnt.where(known, 1) * moved).where(known),
            (y * learnt * y).where(known),
        ],
    )
    fits = jnp.where(scale > 0, s_s * y_y > BETTER_FIT * s_d_s * y_d_y, keep & old.fits)
    factor, scalar = divide(1, y_d_y, factor), divide(1, y_y, _grown(old.scalar, move))
    entries = (learnt * factor).where(known & fits, scalar)
    entries = entries.at_least(size * (size * (sized * LEAST_SHARE)))
    return entries, _Diagonal(s_squared, y_squared, scalar, fits), factor


def _grown(scale: Array, move: Move) -> Array:
    grown = scale * jnp.maximum(move.line.step_size, 1) * GROWTH
    return jnp.minimum(grown, jnp.finfo(scale.dtype).max)


def _with_pair(w: Array, s_y: Array, slot: Array) -> Array:
    """W without the pair that was in the slot, and with the new one, whose products are s_y."""
    here = jnp.arange(len(w), dtype=jnp.int32) == slot
    w = jnp.where(here[None, :] | here[:, None], 0, w)
    return jnp.where(here[None, :], (here.astype(w.dtype) - _times(w, s_y))[:, None], w)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision="highest")
