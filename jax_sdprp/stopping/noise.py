"""A few evaluations around a point, to learn what rounding does to the gradient there.

- Near probes move x by a few ulps. A gradient within their effect cannot be made smaller.
- A ladder of probes along one line, each several times closer than the last, finds the noise
  that does not come from x, as in a long sum whose minimiser is near zero. Over such distances a
  smooth gradient is almost linear, and what is not linear shrinks fast from rung to rung. A
  departure from the line that does not shrink is noise.

At a kink the gradient also jumps within a few ulps. But noise is small beside the change at the
top of the ladder, and a jump is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.state import State
from jax_sdprp.vector import Vector, reduce

RUNGS = 6
NEAR_PROBES = 4
PROBES = RUNGS + NEAR_PROBES
NEAR_ULPS = 2.0  # the typical length of a near probe, and of the lowest rung
RUNG_RATIO = 7.3  # not a power of two, so that the rungs do not line up with the rounding
TOP_ULPS = NEAR_ULPS * RUNG_RATIO ** (RUNGS - 1)
SPAN_SHARE = 1 / 16  # a variable near zero is probed as if it were this much of its largest so far
MARGIN = 4.0  # how far two sizes must differ before noise is ruled in or out


class Survey(NamedTuple):
    noise: Vector  # the rounding noise in each component of the gradient
    top: Vector  # the change in the gradient at the top rung, or what a linear one would make there
    reach: Array  # the largest change at any rung, times its variable's scale


class Rung(NamedTuple):
    change: Vector  # in the gradient
    departure: Vector  # how far that is from linear, or would be by the rungs above


def scale(state: State) -> Vector:
    """The size by which each variable is probed. One that is near zero may be larger than it looks.

    Its past says so, or a bound on the far side of zero, or an audit that found no noise.
    """
    assert state.audit is not None
    box, clear = state.box, abs(state.box.lower).at_most(abs(state.box.upper))
    hint = box.unit().where(state.audit.wide, clear.where(clear < jnp.inf).at_most(box.unit()))
    size = abs(state.x).at_least(state.span.at_least(hint) * SPAN_SHARE)
    return size.where(size > 0, 1)


def begin(state: State) -> Survey:
    zeros = state.x.full(0)
    return Survey(zeros, zeros, jnp.zeros_like(state.f))


def step(state: State, number: Array, random: Vector, eps: float) -> Vector:
    """The step to a rung of the ladder, or after those to a near probe."""
    x, box = state.x, state.box

    # The top rung has irregular signs and sizes, and stays inside the box.
    size, above, below = scale(state) * (eps * TOP_ULPS), box.upper - x, x - box.lower
    up, down = size.at_most(above), size.at_most(below)
    top = up.where((up > down) | ((up >= down) & (random > 0)), -down) * (abs(random) + 0.5)
    rung = top * RUNG_RATIO ** -number.astype(state.f.dtype)

    # Uneven lengths, so that two variables whose difference matters seldom move as one.
    near = abs(x) * (eps * NEAR_ULPS) * (abs(random) * 2 + 0.5)
    near = near.where(random.where(number > RUNGS, -state.gradient) > 0, -near)
    return rung.where(number < RUNGS, near).where(box.free(x, state.gradient))


def record(
    state: State, last: Survey, above: Rung, number: Array, change: Vector, finite: Array
) -> tuple[Survey, Rung]:
    """Take in the change in the gradient at that probe. The first forgets the last survey."""
    on_ladder, weight = number < RUNGS, scale(state)
    departure = abs(change - above.change / RUNG_RATIO)
    persistent = departure.where(above.departure <= departure * MARGIN).where(number > 2)
    seen = persistent.where(on_ladder, abs(change))
    size, seen_size = reduce(state.f.dtype, peaks=[abs(change) * weight, seen * weight])
    trusted, past = finite & (seen_size * MARGIN <= last.reach), number > 0
    # One rung can look linear by chance, so each is compared with at least two above it.
    expected = above.departure.where(number > 1) / RUNG_RATIO**2
    linear = abs(change).where(number <= 2) * RUNG_RATIO ** number.astype(size.dtype)
    survey = Survey(
        last.noise.where(past).at_least(seen.where(trusted)),
        last.top.where(past).at_least(linear),
        jnp.maximum(jnp.where(past, last.reach, 0), jnp.where(on_ladder, size, 0)),
    )
    return survey, Rung(change, departure.at_least(expected).where(finite, jnp.inf))
