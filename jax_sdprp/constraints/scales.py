"""The sizes of f and of each row near a point. They take the units out of penalties and tests."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints.lagrangian import Parts
from jax_sdprp.constraints.penalty import Penalty
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.sizes import LEAST_SPAN, SHARE, Sizes, inward
from jax_sdprp.derivatives.matrix_free import row_norms
from jax_sdprp.pseudorandom import uniform
from jax_sdprp.state import State
from jax_sdprp.vector import Vector, divide, flatten, max_norm, norm, reduce, times, unflatten

SAMPLES = 16  # differences of the rows: along each variable, or for more, along random directions
LENGTH = 1e-3  # of each, relative to the variables' sizes
ROUNDING = 10.0  # ulps of a row, below which such a difference shows nothing
FLAT = 0.1  # of the way to its limit: the least that a row is taken to change
FAR = 0.1  # scales hold until some variable has moved by this much of its size,
SHRUNK = 0.25  # or its size has fallen to this share
LIMIT_TERMS = 10.0  # times a row's constant part: the most that sizes may add to its terms


class Scales(NamedTuple):
    x: Vector  # where they were taken
    parts: Parts
    size: Vector  # of each variable there
    f: Array  # about how much f changes when one variable changes by its size
    norms: Vector  # and how much each row does when they all do, for its penalty
    rows: Vector  # the same, or the way to its nearer limit if that is longer
    terms: Vector  # |J||x|, for its tolerance
    correlation: Array | None  # of the rows' gradients, if the penalty uses it

    @classmethod
    def blank(cls, x: Vector, parts: Parts, whitens: bool) -> "Scales":
        zero, zeros = jnp.zeros_like(parts.f), parts.c.full(0)
        correlation = jnp.eye(zeros.size, dtype=zero.dtype) if whitens else None
        return cls(x, parts, x.full(0), zero, zeros, zeros, zeros, correlation)

    def residual(self, r: Vector) -> Array:
        """The largest of r, relative to the rows' scales."""
        return reduce(self.f.dtype, peaks=[self.scaled(r)])[0]

    def scaled(self, r: Vector) -> Vector:
        return abs(r).map(divide, self.rows)

    def penalty(self, factor: Array | float) -> Penalty:
        """Where r is a row's scale, ρr is `factor` times the multiplier that would balance f."""
        return Penalty((self.multipliers() * factor).map(divide, self.rows), self.correlation)

    def multipliers(self) -> Vector:
        """About those with which each row alone would balance f."""
        return (self.rows.full(1) * self.f).map(divide, self.norms)

    def with_curvature(self, bend: Vector) -> "Scales":
        """With the scale of f. At a minimum its slope is no guide, so |H|·size counts too."""
        terms = (abs(self.parts.g) + bend) * self.size
        f = norm(terms, self.f.dtype) / max(terms.size, 1) ** 0.5
        before = jnp.where(self.f > 0, self.f, 1)
        return self._replace(f=jnp.where((f > 0) & (f < jnp.inf), f, before))

    def distance(self, x: Vector, size: Vector) -> Array:
        """How far x is from where they were taken, relative to these sizes."""
        return max_norm(abs(x - self.x).map(divide, size), self.f.dtype)

    def hold_at(self, x: Vector, size: Vector, strictly: Array) -> Array:
        """`strictly` is for the judge, to whom a variable near zero is only as large as it is."""
        own = abs(x).at_least(abs(self.x)).where(strictly, size)
        (shrunk,) = reduce(self.f.dtype, peaks=[(size < self.size * SHRUNK).indicator(x)])
        return (self.distance(x, own) <= FAR) & (shrunk == 0)


def take_scales(
    rows: Rows, state: State, sizes: Sizes, old: Scales, first: Scales, eps: float
) -> Scales:
    """The rows' scales at x. They cost a few evaluations of the constraints, and none of f."""
    x, parts, size = state.x, state.aux, sizes.generous
    norms, terms = _each(functools.partial(_row_norms, rows, state), size, abs(x))
    along, without = _each(
        functools.partial(_change, rows, state), x * -LENGTH, -x.where(sizes.vanished)
    )
    # A sum of many small terms is as large as all of them together, which a step along x shows.
    terms = terms.at_least(abs(along) / LENGTH)
    # If its variables tend to 0, so do a row's terms, and it could never be met. So it gets those
    # of their sizes. But if it is off its limit without them, that gives it a size of its own.
    constant = _gap(rows, parts.c + without)
    has_constant = constant > (abs(parts.c) + abs(without)) * eps**0.5
    least = (norms * SHARE).at_least(first.norms * LEAST_SPAN)
    terms = terms.at_least(least.at_most((constant * LIMIT_TERMS).where(has_constant, jnp.inf)))

    # A row may be flat here, as x² is at 0. But to matter, it must change enough to reach a limit.
    norms = norms.at_least(abs(parts.c) * (ROUNDING * eps / LENGTH)).at_least(
        _gap(rows, parts.c) * FLAT
    )
    wide = norms.at_least(_gap(rows, parts.c))
    wide = wide.where(wide > 0, old.rows.where(old.rows > 0, 1))

    correlation = None if old.correlation is None else _correlation(rows, state, size, eps)
    return Scales(x, parts, size, old.f, norms.where(norms > 0, wide), wide, terms, correlation)


def _each(
    function: Callable[[Vector], Vector], first: Vector, second: Vector
) -> tuple[Vector, Vector]:
    """The function of both, compiled once."""
    both = jax.lax.map(function, first.map(lambda a, b: jnp.stack([a, b]), second))
    return both.map(lambda leaf: leaf[0]), both.map(lambda leaf: leaf[1])


def _gap(rows: Rows, c: Vector) -> Vector:
    """The way to the nearer limit; 0 for a row that has none."""
    gap = abs(c - rows.limits.lower).at_most(abs(c - rows.limits.upper))
    return gap.where(gap < jnp.inf)


def _row_norms(rows: Rows, state: State, size: Vector) -> Vector:
    """About the norm of each row of the Jacobian, with its columns weighted by the sizes."""

    def slopes(direction: Vector) -> Vector:
        # Both ways, since steps that all led away from their bounds would add up and not cancel.
        step = direction * LENGTH
        ahead, behind = _each(functools.partial(_change, rows, state), step, -step)
        return (ahead - behind) / (2 * LENGTH)

    if size.size > SAMPLES:
        return row_norms(slopes, size, state.aux.c, jnp.int32(SAMPLES), 0)

    def add(index: Array, norms: Vector) -> Vector:
        step = inward(state.box, state.x, size.where(_only(size, index)) * LENGTH)
        return norms.map(jnp.hypot, _change(rows, state, step) / LENGTH)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(size.size), add, state.aux.c.full(0))


def _change(rows: Rows, state: State, step: Vector) -> Vector:
    change = rows.values(state.box.move(state.x, step)) - state.aux.c
    return change.where(abs(change) < jnp.inf)


def _correlation(rows: Rows, state: State, size: Vector, eps: float) -> Array:
    """The cosines between the rows' gradients, with the variables in units of their sizes.

    They are shrunk by the uncertainty of each gradient: its rounding, and its change over the
    distance that scales hold for. Rows that are parallel only here then do not get a huge penalty.
    """
    x, c, dtype = state.x, state.aux.c, state.f.dtype
    nearby = state.box.move(x, size * uniform(x, state.nfev) * (2 * FAR))

    def direction(unit: Array) -> Array:
        here, there = _each(lambda x: rows.pull_back(x, unflatten(unit, c)) * size, x, nearby)
        length = norm(here, dtype)
        change = divide(norm(there - here, dtype), length)
        change = jnp.where(change < 1, change, 1)
        weight = divide(jax.lax.rsqrt(1 + eps**0.5 + change**2), length)
        return jnp.where(weight > 0, flatten(here, dtype) * weight, 0)

    identity = jnp.eye(c.size, dtype=dtype)
    directions = jax.lax.map(direction, identity)
    return jnp.where(identity > 0, 1, times(directions, directions.T))


def _only(x: Vector, index: Array) -> Vector:
    """The mask of one variable, counted through all the leaves."""
    masks = []
    for leaf in x.leaves:
        masks.append(jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape) == index)
        index -= leaf.size
    return Vector(masks)
