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

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.loop.state import State
from jax_sdprp.vector import Vector, full_like, reduce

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
    change: Vector  # the change at the last rung
    departure: Vector  # how far it was from linear, or would be by the rungs above
    reach: Array  # the largest change at any rung, times its variable's scale


def scale(state: State) -> Vector:
    size = abs(state.x).at_least(state.span * SPAN_SHARE)
    return size.where(size > 0, 1)


def begin(state: State) -> Survey:
    zeros = state.x.full(0)
    return Survey(zeros, zeros, zeros, zeros, jnp.zeros_like(state.f))


def step(state: State, number: Array, eps: float) -> Vector:
    """The step to a rung of the ladder, or after those to a near probe."""
    x, box, on_ladder = state.x, state.box, number < RUNGS
    random = scatter(state, state.nfev + jnp.where(on_ladder, 0, number))

    # The top rung has irregular signs and sizes, and stays inside the box.
    size, sign = scale(state) * (eps * TOP_ULPS), x.full(1).where(random > 0, -1)
    sign = sign.where(box.room(x, sign) >= size.at_most(box.room(x, -sign)), -sign)
    top = sign * size.at_most(box.room(x, sign)) * (abs(random) + 0.5)
    rung = top * RUNG_RATIO ** -number.astype(state.f.dtype)

    # Uneven lengths, so that two variables whose difference matters seldom move as one.
    sign = random.where(number > RUNGS, -state.gradient).map(jnp.sign)
    near = sign * abs(x) * (eps * NEAR_ULPS) * (abs(random) * 2 + 0.5)
    return rung.where(on_ladder, near).where(box.free(x, state.gradient))


def record(state: State, last: Survey, number: Array, change: Vector, finite: Array) -> Survey:
    """Take in the change in the gradient at that probe."""
    on_ladder, weight = number < RUNGS, scale(state)
    departure = abs(change - last.change / RUNG_RATIO)
    persistent = departure.where(last.departure <= departure * MARGIN).where(number > 2)
    seen = persistent.where(on_ladder, abs(change))
    size, seen_size = reduce(state.f.dtype, peaks=[abs(change) * weight, seen * weight])
    trusted = finite & (seen_size * MARGIN <= last.reach)
    # One rung can look linear by chance, so each is compared with at least two above it.
    expected = last.departure.where(number > 1) / RUNG_RATIO**2
    return Survey(
        last.noise.at_least(seen.where(trusted)),
        last.top.at_least(abs(change).where(number <= 2) * RUNG_RATIO ** number.astype(size.dtype)),
        change,
        departure.at_least(expected).where(finite, jnp.inf),
        jnp.maximum(last.reach, jnp.where(on_ladder, size, 0)),
    )


def scatter(state: State, seed: Array) -> Vector:
    """Numbers in (-0.5, 0.5) that vary erratically with a variable's place, and with the seed."""

    def numbers(leaf: Array, number: int) -> Array:
        hashed = full_like(leaf, number, jnp.uint32) + seed.astype(jnp.uint32) * 65599
        for axis in range(leaf.ndim):
            shape = [size if i == axis else 1 for i, size in enumerate(leaf.shape)]
            hashed = _mix(hashed) + jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
        return ((_mix(_mix(hashed)) >> 16).astype(leaf.dtype) + 0.5) / 2**16 - 0.5

    return Vector(numbers(leaf, number) for number, leaf in enumerate(state.x.leaves))


def _mix(bits: Array) -> Array:
    return (bits ^ (bits >> 15)) * jnp.uint32(2654435761)  # Knuth's multiplicative hash
