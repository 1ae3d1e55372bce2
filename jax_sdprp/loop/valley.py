"""Probes along the floor of a valley, for a way down that rounding hides.

If the sides are steep, an ulp across the valley changes every component of the gradient by more
than the floor's slope, which then passes for noise. Each probe here is far longer than an ulp. One
that runs up a side has measured a steep direction, and the later ones are conjugate to it. One
whose slope is much the same at its far end has found the floor, and that the floor descends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.loop import probes
from jax_sdprp.loop.state import State
from jax_sdprp.methods import ring
from jax_sdprp.vector import Vector, divide, max_norm, reduce, vary_like

MAX_LENGTH = 1e-3  # of a probe, relative to the variables; in float64 it is ∛eps
SIDES, LARGE, LARGE_SIDES = 10, 1000, 2  # steep directions kept; fewer from so many variables
SPARE_PROBES = 4  # for those that are too short, or meet a known side and are corrected
FAINT = 30.0  # a probe is too short if no change in the gradient is this many times its noise
NEW_SHARE = 0.25  # a side is new if this much of the probe's curvature is not yet explained
MAX_WEIGHT = 1e7  # of the least noisy variable over the noisiest
CORRECTIONS = 8  # of a direction, for what the bounds cut off it


class Valley(NamedTuple):
    s: Vector  # rings of steps and changes in the gradient, mutually conjugate, with s·y = 1
    y: Vector
    sides: Array  # how many
    last: Vector  # the last probe, less its part up the known sides
    corrects: Array  # whether that is the next one too
    long: Array  # whether lengths go by each variable's effect, since its size has proved too small
    exhausted: Array
    descends: Array


def most_sides(x: Vector) -> int:
    return max(min(x.size, SIDES), 1) if x.size < LARGE else LARGE_SIDES


def most_probes(x: Vector) -> int:
    return most_sides(x) + SPARE_PROBES


def begin(state: State) -> Valley:
    empty, no = ring.empty(state.x, most_sides(state.x)), jnp.array(False)
    return Valley(empty, empty, jnp.zeros_like(state.nit), state.x.full(0), no, no, no, no)


def step(state: State, valley: Valley, survey: probes.Survey, eps: float) -> Vector:
    """The next probe: downhill, with each component weighed against its own noise."""
    x, g, box, dtype = state.x, state.gradient, state.box, state.f.dtype
    free = box.free(x, g)
    # A variable near zero has the size whose ulp would explain its noise.
    share = survey.noise.map(divide, survey.top) * (probes.TOP_ULPS / probes.MARGIN)
    size = abs(x).at_least(probes.scale(state) * share.at_most(1))
    size = size.where(size > 0, probes.scale(state))
    noise = (survey.noise.at_least(g.ulp()) * size).where(free)
    loudest = max_norm(noise, dtype)
    weight = (noise * divide(1, loudest)).at_least(1 / MAX_WEIGHT)

    def across(v: Vector) -> Vector:  # the part of a step that runs up the known sides
        return ring.combine(valley.s, ring.dots(valley.y, [v], dtype)[0])

    slope = g - ring.combine(valley.y, ring.dots(valley.s, [g], dtype)[0])
    downhill = (-slope * size * divide(1, loudest) / weight / weight * size).where(free)
    direction = valley.last.where(valley.corrects, downhill - across(downhill))
    along, peak = reduce(
        dtype,
        [direction / size * (g * size * divide(1, loudest))],
        [abs(direction) / size * weight.where(valley.long, 1)],
    )
    # Each way down that has led nowhere makes the next probe longer, and so harder to pass.
    assert state.audit is not None
    length = min(MAX_LENGTH, eps ** (1 / 3)) * (1 + state.audit.rounds.astype(dtype) / 2)
    direction *= divide(jnp.where(along > 0, -length, length), peak)

    def correct(_: Array, d: Vector) -> Vector:
        inside = d.map(jnp.clip, box.lower - x, box.upper - x)
        return inside + across(d - inside)

    return jax.lax.fori_loop(0, CORRECTIONS, correct, vary_like(direction, x))


def record(
    state: State, valley: Valley, noise: Vector, aim: Vector, y: Vector, finite: Array
) -> Valley:
    """Take in the change y in the gradient over the step `aim`, as it was rounded."""
    s, g = state.box.move(state.x, aim) - state.x, state.gradient
    dtype, free = state.f.dtype, state.box.free(state.x, state.gradient)
    (known,) = ring.dots(valley.s, [y], dtype)
    new_s, new_y = s - ring.combine(valley.s, known), y - ring.combine(valley.y, known)
    slope, curvature, unexplained, count, rounded, clear = reduce(
        dtype,
        [
            g * s,
            s * y,
            new_s * y,
            free.indicator(s),
            abs(g * (s - aim)),
            (abs(y) > noise * FAINT).indicator(s),
        ],
    )
    descends = finite & (slope < 0) & (jnp.abs(curvature) <= -slope / 2)
    descends &= valley.long | (rounded <= -slope / 2)
    too_short = finite & ~valley.long & (clear == 0)
    curved = finite & ~too_short & (curvature > 0)
    is_new = curved & (unexplained > NEW_SHARE * curvature)
    scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, unexplained, 1)), 0)
    slot = jnp.minimum(valley.sides, most_sides(s) - 1)
    sides = valley.sides + is_new.astype(jnp.int32)
    full = (sides >= most_sides(s)) | (sides.astype(dtype) >= count)
    return Valley(
        ring.store(valley.s, new_s * scale, slot),
        ring.store(valley.y, new_y * scale, slot),
        sides,
        aim.where(descends | too_short, new_s),
        ~is_new,
        valley.long | too_short,
        ~(curved | too_short) | full,
        descends,
    )
