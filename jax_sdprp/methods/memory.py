"""The direction with memory: d = -Hg, where H is limited-memory BFGS over the H₀ of `scaling.py`.

H holds the newest pair, so Hy = s, and the last two terms of the three-term formula cancel. It is
in the compact form of Byrd, Nocedal and Schnabel (1994). Each pair is masked to the free set of its
own iteration and scaled so that s·y = 1. With R the upper triangle of SYᵀ and W = R⁻¹,

    Hg = r + SᵀWᵀ(a - Yr),  where  a = WSg,  r = H₀(g - Yᵀa).

Dropping the oldest pair deletes its row and column of W, and a new pair adds a column. So the
pairs sit in a ring, in any order, and there is no triangular solve and no loop over them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.methods import in_box, ring
from jax_sdprp.methods.base import Move, Pause, is_coarse
from jax_sdprp.methods.line_search import Wolfe
from jax_sdprp.methods.scaling import Diagonal, DiagonalScaling, Pair
from jax_sdprp.vector import Vector, divide, max_norm, times


class _Memory(NamedTuple):
    s: Vector  # rings of the pairs
    y: Vector
    w: Array
    age: Array  # pairs since the last restart
    diagonal: Diagonal
    model: Any  # an `in_box.Model` for a small problem, or None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    pairs: int = dataclasses.field(metadata={"static": True})
    scaling: Any  # `DiagonalScaling` or `Preconditioner`
    # The evaluations before it may take the step near bounds; None if it never may.
    wait: Any = dataclasses.field(metadata={"static": True})

    @property
    def steps_near_bounds(self) -> bool:
        """That step needs the entries of H₀. Saved states have its pairs in any case."""
        return self.wait is not None and isinstance(self.scaling, DiagonalScaling)

    def wolfe(self, memory: _Memory, eps: float) -> Wolfe:
        """The first trial is mostly accepted. In float64, the usual 0.9 strands more fits."""
        downhill: Any = 0.9 if is_coarse(eps) else 0.7
        if self.steps_near_bounds:  # a step that ends on a bound need not level out
            usual = jnp.full_like(memory.diagonal.factor, downhill)
            downhill = jnp.where(memory.model.blocked, jnp.inf, usual)
        return Wolfe(downhill, uphill=None)

    def init(self, x: Vector, dtype: Any) -> _Memory:
        empty, w = ring.empty(x, self.pairs), jnp.zeros((self.pairs, self.pairs), dtype)
        age, model = jnp.zeros((), jnp.int32), None if self.wait is None else in_box.init(x)
        return _Memory(empty, empty, w, age, Diagonal.blank(x, dtype), model)

    def direction(self, memory: _Memory, move: Move) -> tuple[Vector, _Memory]:
        step, free, dtype, pair = move.step, move.step.free, memory.w.dtype, Pair.of(move)
        age = jnp.where(step.restart, 0, memory.age)
        slot = jax.lax.rem(age, jnp.int32(self.pairs))
        age += (pair.scale > 0).astype(jnp.int32)
        # A step that is not taken clears the oldest pair, which the next one would drop anyway.
        all_s, all_y = ring.store(memory.s, pair.s, slot), ring.store(memory.y, pair.y, slot)
        pair = pair._replace(s=ring.row(all_s, slot), y=ring.row(all_y, slot))
        diagonal, h0, first = self.scaling.update(memory.diagonal, pair, move)

        g = step.new.g.where(free)
        s_g, s_y = ring.dots(all_s, [g, pair.y], dtype)
        w = _with_pair(jnp.where(step.restart, 0, memory.w), s_y, slot)
        a = times(w, s_g)
        r = h0((g - ring.combine(all_y, a)).where(free))
        d = r + ring.combine(all_s, times(w.T, a - ring.dots(all_y, [r], dtype)[0]))

        if first is None:  # with a preconditioner, only the length follows the sizes
            length = (
                max_norm(step.size.where(step.size > 0, move.box.typical_size()), dtype)
                * diagonal.factor
            )
            first = r * divide(length, max_norm(r, dtype))
        return -d.where(age > 0, first), _Memory(all_s, all_y, w, age, diagonal, memory.model)

    def next_pause(self, memory: _Memory, nfev: Array) -> Array:
        return in_box.next_pause(memory.model, nfev, self.wait)

    def at_pause(
        self, memory: _Memory, pause: Pause, free: Vector, box: Box, eps: float
    ) -> tuple[Vector, Array, _Memory]:
        """The step near bounds, whether it is to be taken, and the new state."""
        h0 = functools.partial(self.scaling.matrix, memory.diagonal, pause.size)
        d, taken, model = in_box.direction(memory.model, pause, free, box, h0, eps)
        model = in_box.review(model, memory.s, memory.age, free, pause.nfev, self.wait)
        return d, taken, memory._replace(model=model)


def _with_pair(w: Array, s_y: Array, slot: Array) -> Array:
    """W without the pair that was in the slot, and with the new one, whose products are s_y."""
    here = jnp.arange(len(w), dtype=jnp.int32) == slot
    w = jnp.where(here[None, :] | here[:, None], 0, w)
    return jnp.where(here[None, :], (here.astype(w.dtype) - times(w, s_y))[:, None], w)
