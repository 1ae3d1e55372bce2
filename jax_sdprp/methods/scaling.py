"""H₀, the matrix under both directions: a diagonal scaling, or the user's preconditioner.

L-BFGS takes H₀ = γI with γ = s·y / y·y (Nocedal and Wright, eq. 7.20), which suits variables of one
scale. The diagonal scaling learns a scale for each, from decayed sums over the pairs (s, y):

    D = √(Σs² / Σy²),    H₀ = D · (s·y) / (y·Dy).

It falls back on γI where D fits the newest pair little better.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods import first_steps
from jax_sdprp.methods.base import Move
from jax_sdprp.vector import Vector, divide, reduce

# These were chosen on CUTEst.
DECAY = 0.95  # the weight that the sums leave to their past
BETTER_FIT = 4.0  # how much better than γI the diagonal must fit to be used
STRICT_POWER = 4  # to be used in full, it must pass that test with its misfit raised to this power
PARTIAL_WEIGHT = 0.25  # its weight if not. Two square roots give that power
GROWTH = 3.0  # of H₀, after a step without positive curvature
FLOOR = 0.01  # no entry of H₀ is below this fraction of what the variables' sizes suggest

Operator = Callable[[Vector], Vector]


class Pair(NamedTuple):
    """A step and its change in the gradient, on the free set, scaled so that s·y = 1.

    One that is not taken, or has no positive curvature, is zero, and drops out of every formula.
    """

    s: Vector
    y: Vector  # with the Biggs factor
    scale: Array  # of s

    @classmethod
    def of(cls, move: Move) -> "Pair":
        step, counts = move.step, move.step.taken & ~move.step.restart
        slopes = step.trial.curvature, step.trial.start_slope
        s, y, scale = cls.between(step.old, step.new, *slopes, move.eps, counts, move.biggs)
        return cls(s.where(step.free), y.where(step.free), scale)

    @classmethod
    def between(
        cls,
        old: Point,
        new: Point,
        s_y: Array,
        s_g: Array,
        eps: float,
        counts: Any = True,
        biggs: Any = 1,
    ) -> "Pair":
        """Over all the variables."""
        curved = counts & (s_y > -eps * s_g) & jnp.isfinite(s_y)  # as in L-BFGS-B
        scale = jnp.where(curved, jax.lax.rsqrt(jnp.where(curved, s_y * biggs, 1)), 0)
        s, y = (new.x - old.x) * scale, (new.g - old.g) * (scale * biggs)
        return cls(s.where(curved), y.where(curved), scale)


class Diagonal(NamedTuple):
    s_squared: Vector  # Σs²
    y_squared: Vector  # Σy²
    factor: Array  # s·y / y·Dy. Before the first pair, it is the length of the relative step
    scalar: Array  # γ
    weight: Array  # of the diagonal in a geometric mean with γ: 0, PARTIAL_WEIGHT or 1

    @classmethod
    def blank(cls, x: Vector, dtype: Any) -> "Diagonal":
        zeros, zero = x.full(0), jnp.zeros((), dtype)
        return cls(zeros, zeros, zero, zero, zero)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DiagonalScaling:
    pairs: int  # that the direction remembers

    def update(self, old: Diagonal, pair: Pair, move: Move) -> tuple[Diagonal, Operator, Vector]:
        """The new state; H₀; and the negative of the step to take while there is no pair."""
        (s, y, scale), step, dtype = pair, move.step, old.factor.dtype
        g, size, typical = step.new.g.where(step.free), step.size, move.box.typical_size()

        # 1. Add the pair to the sums.
        decay = jnp.where(step.taken, DECAY, jnp.ones_like(scale))
        s_squared = (old.s_squared * decay).where(~step.restart) + s * s
        y_squared = (old.y_squared * decay).where(~step.restart) + y * y
        d = _learnt(s_squared, y_squared)

        sums = [s * s, y * y, s / d.where(d > 0, jnp.inf) * s, y * d * y]
        sums += [(y * size) * (y * size)]
        peaks = [abs(g) * size, (abs(g) * typical).where(size <= 0), size]
        s_s, y_y, s_d_s, y_d_y, sized_y_y, *gains = reduce(dtype, sums, peaks)
        factor = divide(1, y_d_y, _factor_without_pair(old.factor, move))
        scalar = divide(1, y_y, _grown(old.scalar, move))

        # 2. Weigh D against γI. Its misfit (s·D⁻¹s)(y·Dy) is 1 if Dy is parallel to s, and grows
        # with the angle between them. A diagonal that explains only part of γI's misfit is mostly
        # fitting the variables' coupling, which misleads a memory of fewer pairs than variables.
        misfit, allowed = s_d_s * y_d_y, s_s * y_y / BETTER_FIT
        weight = (misfit < allowed).astype(dtype)
        if self._may_mislead(g):
            partial = misfit**STRICT_POWER > allowed
            weight = jnp.where(partial, weight * PARTIAL_WEIGHT, weight)
        weight = first_steps.diagonal_weight(weight, step)
        weight = jnp.where(scale > 0, weight, jnp.where(step.restart, 0, old.weight))

        new = Diagonal(s_squared, y_squared, factor, scalar, weight)
        first = _first_step(g, size, move.box, *gains) * factor
        return new, self._h0(new, d, size, sized_y_y).__mul__, first

    def matrix(self, diagonal: Diagonal, size: Vector, y: Vector) -> Vector:
        """The entries of H₀ again, after an update with the pair that has this y."""
        (sized_y_y,) = reduce(diagonal.factor.dtype, [(y * size) * (y * size)])
        return self._h0(diagonal, _learnt(*diagonal[:2]), size, sized_y_y)

    def _h0(self, diagonal: Diagonal, d: Vector, size: Vector, sized_y_y: Array) -> Vector:
        """(factor·D)^weight · γ^(1 - weight). Its floor is eq. 7.20 in relative units."""
        h0, scalar, weight = d * diagonal.factor, diagonal.scalar, diagonal.weight
        if self._may_mislead(d):
            root = jnp.sqrt(scalar)
            h0 = (h0.map(jnp.sqrt).map(jnp.sqrt) * (root * jnp.sqrt(root))).where(weight < 1, h0)
        floor = size * (size * divide(FLOOR, sized_y_y))
        return h0.where((d > 0) & (weight > 0), scalar).at_least(floor)

    def _may_mislead(self, x: Vector) -> bool:
        return 0 < self.pairs < x.size


def _learnt(s_squared: Vector, y_squared: Vector) -> Vector:
    """D, which is 0 where it is not known."""
    # The choice also keeps XLA from making this a reciprocal root, which it does not vectorise.
    return s_squared.map(jnp.sqrt) / y_squared.map(jnp.sqrt).where(y_squared > 0, jnp.inf)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """H₀ = M · (s·y) / (y·My), for the user's M."""

    apply: Operator

    def update(self, old: Diagonal, pair: Pair, move: Move) -> tuple[Diagonal, Operator, None]:
        (y_m_y,) = reduce(old.factor.dtype, [pair.y * self.apply(pair.y)])
        factor = divide(1, y_m_y, _factor_without_pair(old.factor, move))
        free = move.step.free
        return old._replace(factor=factor), lambda v: self.apply(v).where(free) * factor, None


def _first_step(
    g: Vector, size: Vector, box: Box, gain: Array, typical_gain: Array, largest: Array
) -> Vector:
    """size² · g / max|size · g|: the gradient in relative units, which moves none beyond its size.

    `gain` is that maximum, and `typical_gain` the same for the variables that have no size, if they
    were given a typical one. `largest` is the largest size.
    """
    # Those get the size at which they matter as much as the others, up to the largest of theirs.
    # With less, a background that starts at zero would leave its work to a peak.
    share = jnp.minimum(divide(gain, typical_gain), jnp.maximum(largest, 1))
    assumed = (box.typical_size() * jnp.where(gain > 0, share, 1)).at_most(box.width())
    size = size.where(size > 0, assumed)
    return size * (size * g * divide(1, jnp.where(gain > 0, gain, typical_gain)))


def _factor_without_pair(factor: Array, move: Move) -> Array:
    return jnp.where(move.step.restart, move.first_step, _grown(factor, move))


def _grown(scale: Array, move: Move) -> Array:
    grown = scale * jnp.maximum(move.line.step_size, 1) * GROWTH
    return jnp.minimum(grown, jnp.finfo(scale.dtype).max)
