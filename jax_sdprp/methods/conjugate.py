"""The direction without memory: the paper's three-term PRP formula, on the free set."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Move
from jax_sdprp.methods.line_search import Wolfe
from jax_sdprp.methods.scaling import Diagonal, DiagonalScaling, Operator, Pair, Preconditioner
from jax_sdprp.methods.three_term import three_term
from jax_sdprp.vector import Vector, divide, reduce

MAX_STRETCH = 10.0  # a first trial is at most this many times the last accepted length


class _Scales(NamedTuple):
    diagonal: Diagonal  # used without a preconditioner, and the rest with one
    stretch: Array  # the stored direction over the direction of the formula
    unit: Array  # 1 / max|g| at the last iterate: products of scaled gradients cannot overflow


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Conjugate:
    scaling: DiagonalScaling | Preconditioner

    pairs = 0
    steps_near_bounds = False

    def wolfe(self, scales: _Scales, eps: float) -> Wolfe:
        return Wolfe(downhill=0.2, uphill=0.2)  # conjugacy needs a close search

    def init(self, x: Vector, dtype: Any) -> _Scales:
        return _Scales(Diagonal.blank(x, dtype), jnp.ones((), dtype), jnp.zeros((), dtype))

    def direction(self, scales: _Scales, move: Move) -> tuple[Vector, _Scales]:
        if isinstance(self.scaling, Preconditioner):
            return _preconditioned(self.scaling.apply, scales, move)
        step, free = move.step, move.step.free
        diagonal, h, first = self.scaling.update(scales.diagonal, Pair.of(move), move)
        g, g_old, s = (v.where(free) for v in (step.new.g, step.old.g, step.new.x - step.old.x))
        hg, hy = h(g), h(g - g_old)
        g_hg, g_hy, g_s, old_s = reduce(scales.unit.dtype, [g * hg, g * hy, g * s, g_old * s])
        # By eq. 11 this is the paper's denominator. H fits the last pair, so d needs no stretch.
        d = three_term(hg, hy, s, g_hy, g_s, jnp.where(g_hy > 0, -old_s, 0))
        return d.where(~step.restart & (g_hg > 0), -first), scales._replace(diagonal=diagonal)


def _preconditioned(precondition: Operator, scales: _Scales, move: Move) -> tuple[Vector, _Scales]:
    """With an H whose scale means nothing, and which never changes."""
    step, s, free = move.step, move.line.direction, move.step.free
    g, g_old, unit = step.new.g, step.old.g, jnp.where(step.restart, 0, scales.unit)
    mg, mg_old = precondition(g.where(free)), precondition(g_old.where(free))

    # Masking the products, and not the vectors, spares XLA from storing masked copies.
    products = [g * unit * mg, g * unit * mg_old, g * unit * s, g_old * unit * mg_old]
    peaks = g, mg, step.new.x.where(step.size > 0, move.box.typical_size())
    g_mg, g_mg_old, g_s, old_old, g_peak, mg_peak, size = reduce(
        unit.dtype, [v.where(free) for v in products], [abs(v).where(free) for v in peaks]
    )
    g_my = g_mg - g_mg_old

    # Aim for the decrease that the last step predicted.
    last = move.line.step_size * scales.stretch
    stretch = jnp.minimum(divide(-step.trial.start_slope * unit, g_mg), MAX_STRETCH * last)
    conjugate = ~step.restart & (stretch > 0) & (g_my > 0)
    stretch = jnp.where(
        stretch > 0, stretch, divide(move.first_step * jnp.where(size > 0, size, 1), mg_peak)
    )
    denominator = jnp.where(conjugate, old_old, 0)
    # s is `scales.stretch` times the last direction, which the denominator takes back out.
    d = three_term(mg, mg - mg_old, s, g_my, g_s, denominator * scales.stretch)
    return d * stretch, _Scales(scales.diagonal, stretch, divide(1, g_peak))
