"""Before a solve ends: a look into the box from a point that a bound or the start put it on.

A variable whose gradient is zero there, by symmetry, may be at a maximum or a saddle. A few probes
displace such variables, keep the displacements that slope down, and draw the others again.

A start on a bound where f or its slope is not finite moves inside in the same way.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods.line_search import MAX_NOISE_ULPS, resolution
from jax_sdprp.result import Status
from jax_sdprp.state import Probe, State
from jax_sdprp.vector import Vector, reduce

PROBES = 8  # the worst saddle, x·y, slopes down for half of all draws
REACH = 0.4  # eps to this power is the first displacement, relative to the variable's size
SHRINK = 0.25  # each draw is this much shorter, in case a size had to be assumed
SHORT = 4  # beside a part that is kept, a draw shrinks this many times more, not to outweigh it
LEAST_ULPS = 16
FLAT_ULPS = 4  # a gradient that would change f by fewer ulps, over √n, across a variable is zero
INSIDE = 0.1  # how far in a start that is not finite moves, relative to its size
TINY = 0.5  # a variable that stays below eps to this power of its unit may be a zero, disturbed


def moves(old: Point, new: Point, box: Box, eps: float) -> Vector:
    """Mask of the variables that a step moves. A tiny one must move far enough for f to notice."""
    step = abs(new.x - old.x)
    noticed = step * abs(old.g) > eps * jnp.abs(old.f)
    return noticed | ((step > 0) & (abs(new.x) > box.unit() * eps**TINY))


def is_needed(state: State, eps: float) -> Array:
    assert state.stop is not None
    (suspects,) = reduce(state.f.dtype, peaks=[_suspects(state, eps).indicator(state.x)])
    return (suspects > 0) & ~state.stop.looked & (state.nfev > 0) & _can_afford(state)


def _can_afford(state: State) -> Array:
    return state.nfev + 2 <= state.limits.max_evals  # a probe, and the restart there


def _suspects(state: State, eps: float) -> Vector:
    assert state.stop is not None
    x, g, box, on_bound = state.x, state.gradient, state.box, ~state.box.holds(state.x)
    size = state.span.where(state.span > 0, 1).at_most(box.width())
    unseen = FLAT_ULPS * eps * jnp.abs(state.f) / max(x.size, 1) ** 0.5
    # The slope over a short step must not underflow either.
    least = x.map(lambda leaf: np.asarray(jnp.finfo(leaf.dtype).tiny / eps**2, leaf.dtype))
    flat = abs(g) * size <= least.at_least(unseen)
    stationary = flat & (on_bound | ~state.stop.moved)
    # The optimality is NaN if the gradient is not finite. If it is finite, f alone is at fault.
    singular = on_bound & (~(abs(g) < jnp.inf) | jnp.isfinite(state.optimality))
    return singular.where(state.ended_as(Status.NOT_FINITE), stationary) & (box.width() > 0)


def step(state: State, last: Probe, random: Vector, eps: float) -> Vector:
    """Every other draw keeps the part of the last that slopes down, and is short beside it."""
    x, box, size = state.x, state.box, state.size
    singular, keeps = state.ended_as(Status.NOT_FINITE), last.number % 2 == 1
    shrinks = jnp.where(keeps, last.number + SHORT, last.number).astype(state.f.dtype)
    drawn = size.at_least(box.unit()) * (abs(random) + 0.5) * (eps**REACH * SHRINK**shrinks)
    length = drawn.where(~singular, size.where(size > 0, 1) * INSIDE)
    length = length.at_most(box.width() * INSIDE).at_least(abs(x) * (eps * LEAST_ULPS))
    upward = (x < box.upper) & ((x <= box.lower) | (random > 0))
    fresh = length.where(upward, -length).where(_suspects(state, eps))
    return last.step.where((last.g * last.step < 0) & (keeps & jnp.isfinite(last.achieved)), fresh)


def take_in(state: State, probe: Probe, finite: Array, eps: float) -> tuple[Array, Array]:
    """Whether the probe has found a better point, and whether the look is over."""
    assert state.stop is not None
    singular, first = state.ended_as(Status.NOT_FINITE), state.stop.first_f
    highest = jnp.minimum(
        state.f + resolution(state.f, eps), first + MAX_NOISE_ULPS * eps * abs(first) / 2
    )
    found = finite & (singular | ((probe.achieved < 0) & (probe.f <= highest)))
    return found, found | singular | (probe.number >= PROBES) | ~_can_afford(state)
