"""The second phase of the precision check: look for a way down that the noise hides.

In a narrow valley, an ulp across it changes every component of the gradient by more than the slope
along its floor, which then passes for noise. So this is a conjugate direction method, with steps
far longer than an ulp:

1. Probe downhill, conjugate to the steep directions found so far.
2. If the slopes at x and at the probe show that f falls, that is a way down. Once one has led
   nowhere, they must be much the same.
3. If not, the probe has run up a side of the valley. If that side is new, keep its pair (s, y), and
   go back to 1. If it is known, the valley bends: take the probe back to the floor along the known
   directions, and try it again. That is a second-order correction.

When a way down is found, or the probes run out, `verdict.py` gives the verdict.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods import ring
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Carry, Phase, Rule
from jax_sdprp.stopping.findings import ConjugatePairs, Findings, Reading
from jax_sdprp.stopping.precision import noise
from jax_sdprp.stopping.precision.verdict import verdict
from jax_sdprp.vector import Vector, divide, reduce, select

MAX_LENGTH = 1e-3  # of a probe, relative to the variables; in float64 it is ∛eps
PAIRS, LARGE, LARGE_PAIRS = 10, 1000, 2  # steep directions sought; fewer from so many variables
SPARE_PROBES = 8  # for those that are too short, or that find no new pair
SAME_SLOPE = 0.5  # a slope is much the same if it changes by less than this share
# A pair is new if this much of its curvature is not explained by the others. Along the tangent of a
# valley that bends, f rises as the fourth power of the step, and they explain exactly half.
NEW_SHARE = 0.6
MAX_WEIGHT = 1e7  # of the least noisy variable over the noisiest
CORRECTIONS = 8  # of a direction, for what the bounds cut off it


def _most_pairs(x: Vector) -> int:
    return max(min(x.size, PAIRS), 1) if x.size < LARGE else LARGE_PAIRS


def start(state: State) -> ConjugatePairs:
    empty = ring.empty(state.x, max(_most_pairs(state.x) - 1, 1))  # no probe follows the last
    no = jnp.zeros_like(state.done)
    return ConjugatePairs(empty, empty, jnp.zeros_like(state.nit), no, no)


def next_probe(rule: Rule, carry: Carry, findings: Findings) -> Vector:
    state, probe, eps = carry.state, carry.probe, rule.eps
    x, g, box, dtype = state.x, state.gradient, state.box, state.f.dtype
    estimate, pairs, free = findings.estimate, findings.pairs, box.free(x, g)

    # A variable near zero has the size whose ulp would explain its noise.
    widest = noise.probe_size(state)
    share = estimate.noise.map(divide, estimate.widest) * (noise.WIDEST_ULPS / noise.MARGIN)
    size = abs(x).at_least(widest * share.at_most(1))
    size = size.where(size > 0, widest)

    # Steepest descent in units of those sizes, with each component divided by its noise squared.
    # The noise is relative to the largest, so that no product overflows.
    error = (estimate.noise.at_least(g.ulp()) * size).where(free)
    scale = divide(1, reduce(dtype, peaks=[error])[0])
    error = (error * scale).at_least(1 / MAX_WEIGHT)
    (reduced_g,) = _project_out(pairs.known, dtype, pairs.s, g, (g, pairs.y))
    downhill = (-reduced_g * size * scale / error / error * size).where(free)

    # Each way down that has led nowhere makes the next probe longer, and so harder to pass.
    length = min(MAX_LENGTH, eps ** (1 / 3)) * (1 + state.audit.rounds.astype(dtype) / 2)
    per_length = error.where(pairs.lengthen, 1) / size

    def correct(so_far: tuple[Array, Vector]) -> tuple[Array, Vector]:
        """At first, make d conjugate and give it its length. Later, mend what the box cuts off."""
        count, d = so_far
        excess = x + d - box.project(x + d)
        steep = (-excess).where(count > 0, d.where(~pairs.retry))
        (d,) = _project_out(
            pairs.known, dtype, pairs.y, steep, (d - excess.where(count > 0), pairs.s)
        )
        slope, peak, cut = reduce(dtype, [(d * scale) * g], [abs(d) * per_length, abs(steep)])
        reverse = (slope > 0) & ~pairs.retry  # a correction for a bend holds only one way
        d *= jnp.where(count > 0, 1, divide(jnp.where(reverse, -length, length), peak))
        return jnp.where((count > 0) & (cut == 0), CORRECTIONS, count) + 1, d

    first = vary_like((jnp.zeros_like(pairs.known), probe.step.where(pairs.retry, downhill)), x)
    return jax.lax.while_loop(lambda so_far: so_far[0] <= CORRECTIONS, correct, first)[1]


def take_in(
    rule: Rule, carry: Carry, reading: Reading, findings: Findings
) -> tuple[Carry, Findings]:
    state, probe = carry.state, carry.probe
    x, g, dtype, pairs = state.x, state.gradient, state.f.dtype, findings.pairs
    finite, s, y, slope, end_slope = reading
    new_s, new_y = _project_out(pairs.known, dtype, pairs.s, y, (s, pairs.s), (y, pairs.y))
    new_curvature, free_count, lost_to_rounding, clear, held = reduce(
        dtype,
        [new_s * y, state.box.free(x, g).indicator(s), abs(g * (s - probe.step))],
        [
            (abs(y) > findings.estimate.noise * noise.MARGIN).indicator(s),
            (abs(s - probe.step) > abs(probe.step) / 2).indicator(s),  # by rounding
        ],
    )
    curvature = end_slope - slope
    # By the trapezoid rule, f falls if the curvature is below twice the slope.
    first_round = state.audit.rounds == 0
    most = -slope * jnp.where(first_round, 2, SAME_SLOPE)
    least = jnp.where(first_round & pairs.retry, -jnp.inf, slope * SAME_SLOPE)  # a bend is concave
    descends = finite & (slope < 0) & (least <= curvature) & (curvature <= most)
    descends &= pairs.lengthen | (lost_to_rounding <= -slope / 2)
    # A probe that changes the gradient by no more than noise is made again, longer, unless it moved
    # every variable and only needs correcting. The one after that is short again, since a long
    # probe can pass right over a way down.
    explained = (curvature > 0) & (new_curvature <= NEW_SHARE * curvature)
    too_short = finite & ~pairs.lengthen & (clear == 0) & (~explained | (held > 0))
    curved = finite & ~too_short & (curvature > 0)
    is_new = curved & ~explained

    # A pair that is not new is not counted, so the next takes its place. The last has no place.
    scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, new_curvature, 1)), 0)
    slot = jnp.minimum(pairs.known, len(pairs.s.leaves[0]) - 1)

    def store(rows: Vector, v: Vector) -> Vector:
        return ring.store(rows, (v * scale).where(slot == pairs.known, ring.row(rows, slot)), slot)

    pairs = ConjugatePairs(
        s=store(pairs.s, new_s),
        y=store(pairs.y, new_y),
        known=pairs.known + is_new.astype(jnp.int32),
        retry=~is_new,
        lengthen=too_short,
    )
    full = (pairs.known >= _most_pairs(x)) | (pairs.known.astype(dtype) >= free_count)
    over = descends | ~(curved | too_short) | full | (probe.number >= _most_pairs(x) + SPARE_PROBES)

    judged = verdict(rule, state, probe, reading, findings, descends)
    state, proposal = select(over, judged, (state, carry.proposal))
    probe = probe._replace(step=probe.step.where(too_short, new_s)).then(Phase.SEARCH, over)
    return Carry(state, proposal, probe), findings._replace(pairs=pairs)


def _project_out(
    count: Array, dtype: Any, duals: Vector, v: Vector, *parts: tuple[Vector, Vector]
) -> list[Vector]:
    """For each part (a, rows): a - Σ (duals[i]·v) rows[i], over the first `count` of the rings."""

    # There are seldom more than a few pairs, and a loop over them is quick to compile.
    def subtract(i: Array, vectors: list[Vector]) -> list[Vector]:
        (weight,) = reduce(dtype, [ring.row(duals, i) * v])
        return [a - ring.row(rows, i) * weight for a, (_, rows) in zip(vectors, parts, strict=True)]

    first = vary_like([vector for vector, _ in parts], v)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, subtract, first)
