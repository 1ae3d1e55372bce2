"""A few evaluations around a point, to learn what rounding does there.

- Near probes move x by a few ulps. A gradient within their effect cannot be made smaller.
- A ladder of probes along one line, each several times closer than the last, finds the noise
  that does not come from x, as in a long sum whose minimiser is near zero. Over such distances a
  smooth gradient is almost linear, and what is not linear shrinks fast from rung to rung. A
  departure from the line that does not shrink is noise.
- Floor probes look along the floor of a valley. If its sides are steep, an ulp across it changes
  every component of the gradient by more than the floor's slope, which then passes for noise.

At a kink the gradient also jumps within a few ulps. But noise is small beside the change at the
top of the ladder, and a jump is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.problem.objective import Objective
from jax_sdprp.vector import Vector, divide, every, reduce, vary_like

RUNGS = 6
NEAR_PROBES = 4
FLOOR_PROBES = 2
PROBES = RUNGS + NEAR_PROBES + FLOOR_PROBES
NEAR_ULPS = 2.0  # the typical length of a near probe, and of the lowest rung
RUNG_RATIO = 7.3  # not a power of two, so that the rungs do not line up with the rounding
FLOOR_ATTEMPTS = 6  # at finding a step along the floor that stays inside the box
MARGIN = 4.0  # how far two sizes must differ before noise is ruled in or out


class Findings(NamedTuple):
    noise: Vector  # the rounding noise in each component of the gradient
    descends: Array  # whether a floor probe lowered f by half of what it predicted
    way_down: Vector  # if so, its step


class _Probing(NamedTuple):
    number: Array
    change: Vector  # the change in the gradient at the last rung, or a larger one since
    size: Array  # of that change
    departure: Vector  # how far it was from linear, or would be by the rungs above
    reach: Array  # the largest change at any rung
    found: Findings


def survey(objective: Objective, point: Point, box: Box, seed: Array, wanted: Array) -> Findings:
    """What PROBES evaluations show. It makes them only if `wanted`. Each seed gives others."""
    x, dtype, eps = point.x, point.f.dtype, objective.eps

    def probe(last: _Probing) -> _Probing:
        number, found = last.number, last.found
        on_ladder, on_floor = number < RUNGS, number >= RUNGS + NEAR_PROBES
        # A short floor probe stays on a floor that bends, and a long one shows through a noisy f.
        fall = jnp.where(number < PROBES - 1, abs(point.f) * eps**0.5, abs(point.f) * eps**0.25)
        step = jax.lax.cond(
            on_floor,
            lambda: _along_floor(point, box, last.change, found.noise, fall),
            lambda: _nearby(point, box, number, seed),
        )
        evaluation = objective(box.move(x, step))
        change = evaluation.gradient() - point.g
        finite = jnp.isfinite(evaluation.f) & every(abs(change) < jnp.inf)
        change = change.where(finite & ~on_floor)

        departure = abs(change - last.change / RUNG_RATIO)
        persistent = departure.where(last.departure <= departure * MARGIN).where(number > 2)
        seen = persistent.where(on_ladder, abs(change))
        size, seen_size = reduce(dtype, peaks=[abs(change), seen])
        trusted = finite & (seen_size * MARGIN <= last.reach)
        # One rung can look linear by chance, so each is compared with at least two above it.
        expected = last.departure.where(number > 1) / RUNG_RATIO**2
        kept = on_ladder | (size > last.size)
        descends = on_floor & finite & (evaluation.f < point.f - fall / 2)
        return _Probing(
            number + 1,
            change.where(kept, last.change),
            jnp.where(kept, size, last.size),
            departure.map(jnp.maximum, expected).where(finite, jnp.inf),
            jnp.maximum(last.reach, jnp.where(on_ladder, size, 0)),
            Findings(
                found.noise.map(jnp.maximum, seen.where(trusted)),
                found.descends | descends,
                step.where(descends, found.way_down),
            ),
        )

    zeros, zero = x.full(0), jnp.zeros((), dtype)
    nothing = Findings(zeros, jnp.array(False), zeros)
    first = vary_like(_Probing(jnp.int32(0), zeros, zero, zeros, zero, nothing), x)
    return jax.lax.while_loop(lambda p: wanted & (p.number < PROBES), probe, first).found


def _nearby(point: Point, box: Box, number: Array, seed: Array) -> Vector:
    """The step to a rung of the ladder, or after those to a near probe."""
    x, on_ladder = point.x, number < RUNGS
    scatter = _scatter(point, seed + jnp.where(on_ladder, 0, number))
    rung = _top_rung(x, box, scatter) * RUNG_RATIO ** -number.astype(point.f.dtype)
    sign = scatter.where(number > RUNGS, -point.g).map(jnp.sign)
    # Uneven lengths, so that two variables whose difference matters seldom move as one.
    near = sign * x.ulp() * NEAR_ULPS * (abs(scatter) * 2 + 0.5)
    return rung.where(on_ladder, near).where(box.free(x, point.g))


def _along_floor(point: Point, box: Box, change: Vector, noise: Vector, fall: Array) -> Vector:
    """A step that predicts this fall in f, and is orthogonal to the valley's steep direction.

    That direction dominates `change`, the change in the gradient over a tiny step. Each component
    is weighed against its own noise, so the variables' units do not matter.
    """
    x, g = point.x, point.g

    def attempt(_: Array, last: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        # A variable that a bound cuts short would take the step up the side. So it stays put.
        step, weight = last
        weight = weight.where(abs(step) <= box.room(x, step))
        slope, steep = g * weight, change * weight
        slope -= steep * divide(*reduce(fall.dtype, [slope * steep, steep * steep]))
        return slope * divide(-fall, *reduce(fall.dtype, [slope * slope])) * weight, weight

    weight = x.full(1).map(divide, noise.map(jnp.maximum, g.ulp())).where(box.free(x, g))
    return jax.lax.fori_loop(0, FLOOR_ATTEMPTS, attempt, vary_like((x.full(0), weight), x))[0]


def _top_rung(x: Vector, box: Box, scatter: Vector) -> Vector:
    """A step of irregular signs and sizes that stays inside the box."""
    size = abs(x).map(jnp.maximum, 1).ulp() * (NEAR_ULPS * RUNG_RATIO ** (RUNGS - 1))
    sign = x.full(1).where(scatter > 0, -1)
    sign = sign.where(box.room(x, sign) >= size.map(jnp.minimum, box.room(x, -sign)), -sign)
    return sign * size.map(jnp.minimum, box.room(x, sign)) * (abs(scatter) + 0.5)


def _scatter(point: Point, seed: Array) -> Vector:
    """Numbers in (-0.5, 0.5) that vary erratically with the bits of x and g, and with the seed."""

    def scatter(x: Array, g: Array) -> Array:
        hashed = seed.astype(jnp.uint32)
        for leaf in (x, g):
            bits = jax.lax.bitcast_convert_type(leaf, jnp.dtype(f"uint{8 * leaf.dtype.itemsize}"))
            hashed = (hashed + bits.astype(jnp.uint32)) * jnp.uint32(2654435761)  # Knuth's hash
            hashed ^= hashed >> 15
        return ((hashed >> 16).astype(x.dtype) + 0.5) / 2**16 - 0.5

    return point.x.map(scatter, point.g)
