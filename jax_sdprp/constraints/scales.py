"""The sizes of f and of each row near a point. They take the units out of penalties and tests."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints.lagrangian import Parts
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.derivatives.matrix_free import row_norms
from jax_sdprp.state import State
from jax_sdprp.vector import Vector, divide, max_norm, norm

SAMPLES = 16  # differences of the rows: along each variable, or for more, along random directions
LENGTH = 1e-3  # of each, relative to the variables' sizes
SHARE = 0.1  # a variable near zero has this much of its past size, and a row of its own value
PEERS = 0.01  # or this much of the largest variable, up to SHARE of a typical size
WORTH = 3.0  # or the change that would be worth this many times its share of the slope of f
FAR = 0.1  # scales hold until some variable has moved by this much of its size


class Scales(NamedTuple):
    x: Vector  # where they were taken
    parts: Parts
    f: Array  # about how much f changes when each variable changes by its own size
    rows: Vector  # and how much each row does, generously, for its penalty
    terms: Vector  # the same by the variables as they are, for its tolerance

    def scaled(self, r: Vector) -> Vector:
        return abs(r).map(divide, self.rows)

    def penalties(self, penalty: Array | float) -> Vector:
        """ρ for each row: ρr² is `penalty` times the scale of f, when r is the row's scale."""
        weight = self.rows.full(1) * (penalty * self.f)
        return weight.map(divide, self.rows).map(divide, self.rows)


def sizes(state: State) -> Vector:
    typical = state.box.typical_size()
    size = abs(state.x).at_least((state.span * SHARE).at_most(typical))
    return size.where(size > 0, typical).at_most(state.box.width())


def distance(state: State, scales: Scales) -> Array:
    """How far x is from where the scales were taken, relative to the sizes."""
    return max_norm(abs(state.x - scales.x).map(divide, sizes(state)), state.f.dtype)


def take_scales(rows: Rows, state: State, old: Scales) -> Scales:
    """The scales at x. They cost a few evaluations of the constraints, and none of f."""
    x, parts, dtype, size = state.x, state.aux, state.f.dtype, _generous_sizes(state)

    # At a minimum of f its slope is no guide, so the curvature since the last point counts too.
    slope, bend = (norm(g * size, dtype) for g in (parts.g, parts.g - old.parts.g))
    f = slope + divide(bend, jnp.maximum(distance(state, old), FAR))
    f = jnp.where(f > 0, f, jnp.where(old.f > 0, old.f, 1))

    # A row may be flat here, as x² is at 0. But to matter, it must change enough to reach a limit.
    gap = abs(parts.c - rows.limits.lower).at_most(abs(parts.c - rows.limits.upper))
    norms = _row_norms(rows, state, size).at_least(gap.where(gap < jnp.inf))
    norms = norms.at_least(abs(parts.c) * SHARE)
    norms = norms.where(norms > 0, old.rows.where(old.rows > 0, 1))

    # To judge a row, a variable that is zero on its bound must count for nothing. A sum of many
    # small terms is as large as all of them together, which a step along x shows.
    terms = _row_norms(rows, state, sizes(state).where(state.box.interior(x), abs(x)))
    terms = terms.at_least(abs(_change(rows, state, -x))).at_least(abs(parts.c) * SHARE)
    return Scales(x, parts, f, norms, terms.where(terms > 0, norms))


def _row_norms(rows: Rows, state: State, size: Vector) -> Vector:
    """About the norm of each row of the Jacobian, with its columns weighted by the sizes."""
    change = functools.partial(_change, rows, state)
    if size.size > SAMPLES:
        return row_norms(change, size, state.aux.c, jnp.int32(SAMPLES), 0)

    def add(index: Array, norms: Vector) -> Vector:
        return norms.map(jnp.hypot, change(size.where(_only(size, index))))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(size.size), add, state.aux.c.full(0))


def _change(rows: Rows, state: State, direction: Vector) -> Vector:
    """The rows' slopes along a direction, or back along it where the box leaves no room."""
    step = direction * LENGTH
    step = step.where(state.box.room(state.x, step) >= abs(step), -step)
    change = (rows.values(state.box.move(state.x, step)) - state.aux.c) / LENGTH
    return change.where(abs(change) < jnp.inf)


def _generous_sizes(state: State) -> Vector:
    """A variable may be small by chance, as an input at rest is, and make its rows seem small.

    That would make their penalties far too large, which nothing mends. Too small a one is raised.
    """
    size, g, typical, dtype = sizes(state), state.aux.g, state.box.typical_size(), state.f.dtype
    largest = max_norm(state.x, dtype)
    size = size.at_least((typical * SHARE).at_most(largest * PEERS))
    # Once the solve is under way, a variable that has never left zero gets no size by guesswork.
    size = size.where(state.nit == 0, size.where(state.span > 0))
    # Variables that f treats alike get alike sizes, up to a typical one or that of the largest.
    share = norm(g * size, dtype) / max(size.size, 1) ** 0.5
    worth = (size.full(WORTH) * share).map(divide, abs(g))
    return size.at_least(worth.at_most(typical.at_least(state.box.width().at_most(largest))))


def _only(x: Vector, index: Array) -> Vector:
    """The mask of one variable, counted through all the leaves."""
    masks = []
    for leaf in x.leaves:
        masks.append(jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape) == index)
        index -= leaf.size
    return Vector(masks)
