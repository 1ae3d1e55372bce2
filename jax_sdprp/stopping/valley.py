"""Probes along the floor of a valley, for a way down that rounding hides.

If the sides are steep, an ulp across the valley changes every component of the gradient by more
than the floor's slope, which then passes for noise. Each probe here is far longer than an ulp. One
that runs up a side has measured a steep direction, and the later ones are conjugate to it. One
whose slope is much the same at its far end has found the floor, and that the floor descends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods import ring
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import Probe, State
from jax_sdprp.stopping import noise
from jax_sdprp.vector import Vector, divide, reduce

MAX_LENGTH = 1e-3  # of a probe, relative to the variables; in float64 it is ∛eps
SIDES, LARGE, LARGE_SIDES = 10, 1000, 2  # steep directions sought; fewer from so many variables
SPARE_PROBES = 4  # for those that are too short, or meet a known side and are corrected
FAINT = 30.0  # a probe is too short if no change in the gradient is this many times its noise
NEW_SHARE = 0.25  # a side is new if this much of the probe's curvature is not yet explained
MAX_WEIGHT = 1e7  # of the least noisy variable over the noisiest
CORRECTIONS = 8  # of a direction, for what the bounds cut off it


class Sides(NamedTuple):
    """Rings of steps and changes in the gradient, mutually conjugate, with s·y = 1."""

    s: Vector
    y: Vector


class Valley(NamedTuple):
    sides: Array  # how many are known
    corrects: Array  # whether the next probe is the last, less its part up the known sides
    long: Array  # whether lengths go by each variable's effect, since its size has proved too small
    exhausted: Array
    descends: Array
    steep: Array  # whether the last probe ran up a side, so that only the rest of it is of use


def most_sides(x: Vector) -> int:
    return max(min(x.size, SIDES), 1) if x.size < LARGE else LARGE_SIDES


def kept_sides(x: Vector) -> int:
    return max(most_sides(x) - 1, 1)  # no probe follows the last


def most_probes(x: Vector) -> int:
    return most_sides(x) + SPARE_PROBES


def begin(state: State) -> Valley:
    return Valley(jnp.zeros_like(state.nit), *[jnp.zeros_like(state.restarting)] * 5)


def _conjugated(
    sides: Array, dtype: Any, gauges: Vector, v: Vector, *parts: tuple[Vector, Vector]
) -> list[Vector]:
    """Each part, a vector and a ring, less that ring's rows weighted by those of `gauges` · v."""

    # There are seldom more than a few sides, and a loop over them is quick to compile.
    def less_one(side: Array, vectors: list[Vector]) -> list[Vector]:
        (weight,) = reduce(dtype, [ring.row(gauges, side) * v])
        return [
            a - ring.row(rows, side) * weight for a, (_, rows) in zip(vectors, parts, strict=True)
        ]

    first = vary_like([vector for vector, _ in parts], v)
    return jax.lax.fori_loop(jnp.zeros_like(sides), sides, less_one, first)


def step(
    state: State, valley: Valley, known: Sides, last: Vector, survey: noise.Survey, eps: float
) -> Vector:
    """The next probe: downhill, with each component weighed against its own noise."""
    assert state.audit is not None
    x, g, box, dtype = state.x, state.gradient, state.box, state.f.dtype
    free, scale = box.free(x, g), noise.scale(state)
    # A variable near zero has the size whose ulp would explain its noise.
    share = survey.noise.map(divide, survey.top) * (noise.TOP_ULPS / noise.MARGIN)
    size = abs(x).at_least(scale * share.at_most(1))
    size = size.where(size > 0, scale)
    loudness = (survey.noise.at_least(g.ulp()) * size).where(free)
    hush = divide(1, reduce(dtype, peaks=[loudness])[0])
    weight = (loudness * hush).at_least(1 / MAX_WEIGHT)

    (slope,) = _conjugated(valley.sides, dtype, known.s, g, (g, known.y))
    downhill = (-slope * size * hush / weight / weight * size).where(free)
    gauge = weight.where(valley.long, 1) / size
    # Each way down that has led nowhere makes the next probe longer, and so harder to pass.
    length = min(MAX_LENGTH, eps ** (1 / 3)) * (1 + state.audit.rounds.astype(dtype) / 2)

    def correct(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        """Make d conjugate to the known sides: first all of it, then what the box cuts off."""
        count, d = carry
        excess = x + d - box.project(x + d)
        steep = (-excess).where(count > 0, d.where(~valley.corrects))
        inside = d - excess.where(count > 0)
        (d,) = _conjugated(valley.sides, dtype, known.y, steep, (inside, known.s))
        along, peak, cut = reduce(dtype, [(d * hush) * g], [abs(d) * gauge, abs(steep)])
        d *= jnp.where(count > 0, 1, divide(jnp.where(along > 0, -length, length), peak))
        return jnp.where((count > 0) & (cut == 0), CORRECTIONS, count) + 1, d

    first = vary_like((jnp.zeros_like(valley.sides), last.where(valley.corrects, downhill)), x)
    return jax.lax.while_loop(lambda carry: carry[0] <= CORRECTIONS, correct, first)[1]


def record(
    state: State,
    valley: Valley,
    known: Sides,
    survey: noise.Survey,
    probe: Probe,
    y: Vector,
    finite: Array,
) -> tuple[Valley, tuple[Vector, Vector], Array]:
    """Take in the change y in the gradient. Also gives the pair less its known part, and
    the scale that makes a side of that.
    """
    x, g, dtype = state.x, state.gradient, state.f.dtype
    s, slope, curvature = (
        state.box.move(x, probe.step) - x,
        probe.predicted,
        probe.achieved - probe.predicted,
    )
    new_s, new_y = _conjugated(valley.sides, dtype, known.s, y, (s, known.s), (y, known.y))
    unexplained, count, rounded, clear = reduce(
        dtype,
        [new_s * y, state.box.free(x, g).indicator(s), abs(g * (s - probe.step))],
        [(abs(y) > survey.noise * FAINT).indicator(s)],
    )
    descends = finite & (slope < 0) & (jnp.abs(curvature) <= -slope / 2)
    descends &= valley.long | (rounded <= -slope / 2)
    too_short = finite & ~valley.long & (clear == 0)
    curved = finite & ~too_short & (curvature > 0)
    is_new = curved & (unexplained > NEW_SHARE * curvature)
    scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, unexplained, 1)), 0)
    sides = valley.sides + is_new.astype(jnp.int32)
    full = (sides >= most_sides(s)) | (sides.astype(dtype) >= count)
    flags = ~is_new, valley.long | too_short, ~(curved | too_short) | full, descends
    return Valley(sides, *flags, ~(descends | too_short)), (new_s, new_y), scale
