"""At the end of a round of the method of multipliers: take the scales, and ask the judge.

The bounded solver's ending is never the solve's. It only makes x a candidate: for a success if the
rows are met, and for `INFEASIBLE` if they are not and f was left out.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import evidence, judge
from jax_sdprp.constraints.evidence import PROBES, Probed
from jax_sdprp.constraints.lagrangian import Augmented
from jax_sdprp.constraints.rounds import Past, Round
from jax_sdprp.constraints.scales import LENGTH, Scales, take_scales
from jax_sdprp.constraints.sizes import SHARE, Sizes
from jax_sdprp.loop import control
from jax_sdprp.result import SUCCESSES, Status
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import Vector, divide, every, reduce, select

CONFIRMED, MOST_LOOKS = 0.03, 3  # if the probes change a size by this factor, x is reviewed again
MOST_DISPLACEMENTS = 2


class Judgement(NamedTuple):
    """Of a candidate. For any other point, nothing holds."""

    passes: Array  # as a KKT point; or, in restoration, as a minimum of the violation
    may_be_saddle: Array
    adrift: Array  # see `judge.is_adrift`
    stuck: Vector  # the mask of the variables whose slopes fail


class Review(NamedTuple):
    sizes: Sizes
    terms: Vector  # the magnitudes in each slope of the Lagrangian
    bend: Vector  # the part of those that probes have shown
    scales: Scales
    met: Array  # whether the rows are
    unaffordable: Array  # whether x is a candidate, and the limit leaves no room to judge it
    judgement: Judgement


@dataclasses.dataclass(frozen=True)
class Ended:
    """A round that is over."""

    rule: Rule
    augmented: Augmented
    state: State
    now: Round
    past: Past
    r: Vector
    estimates: Vector  # μ


def review(ended: Ended) -> tuple[Review, Array]:
    """Also the number of evaluations that it took."""
    no, count = jnp.array(False), jnp.int32(0)
    unknown: Any = None
    nothing = Judgement(no, no, no, ended.state.x.full(False, bool))
    blank = Review(unknown, unknown, unknown, ended.now.scales, no, no, nothing)

    def look(old: Review, spent: Array, looks: Array) -> tuple[tuple[Review, Array, Array], Array]:
        new, probes, confirmed = _look(ended, old._replace(judgement=nothing), spent, looks > 0)
        return (new, spent + probes, looks + 1), ~confirmed & (looks + 1 < MOST_LOOKS)

    return control.repeat(look, _with_bend(ended, blank, ended.past.bend), count, count)[:2]


def _with_bend(ended: Ended, old: Review, bend: Vector) -> Review:
    """With the sizes that follow from it."""
    state, g = ended.state, ended.state.aux.g * ended.augmented.weight
    terms = abs(g) + abs(state.gradient - g) + bend
    values = abs(ended.estimates) * (abs(ended.r) + abs(state.aux.c))
    of_rows = reduce(state.f.dtype, peaks=[values])[0] / max(state.x.size, 1)
    sizes = Sizes.of(state, ended.past.largest.at_least(state.span), terms, of_rows)
    return old._replace(sizes=sizes, terms=terms, bend=bend)


def _look(ended: Ended, old: Review, spent: Array, again: Array) -> tuple[Review, Array, Array]:
    """The review; its evaluations; and whether those bear out the sizes that it began with."""
    rule, rows, state, now = ended.rule, ended.augmented.rows, ended.state, ended.now
    restoring, converged = now.restoring, state.ended_as(*SUCCESSES) & (now.number > 0)

    # 1. If x has left the place where the rows' scales were taken, take them again.
    def rescale(scales: Scales) -> tuple[Scales]:
        return (take_scales(rows, state, old.sizes, scales, ended.past.at_start, rule.eps),)

    stale = again | (now.number == 0) | ~old.scales.hold_at(state.x, old.sizes.generous, converged)
    (scales,) = control.run_if(stale, rescale, old.scales)
    at_floor = restoring | (state.done & now.misses_with(ended.r))
    met = evidence.is_met(rule, rows, state, scales, ended.estimates.where(~restoring), at_floor)

    # 2. With a `tol`, a success needs only that, and restoration runs until it stalls.
    solved = converged & met & ~restoring
    least = (converged | state.ended_as(Status.STALLED)) & ~met & restoring
    candidate = (solved & rule.must_settle) | least
    left = state.limits.max_evals - state.nfev - spent
    judged = candidate & (left >= PROBES)

    # 3. Probe the Lagrangian for the judge; or else f, once, for its scale. The least violation is
    # no answer whose digits count, so its sizes may use the whole past.
    needs_scale = jnp.where(restoring, met, stale)
    probes = jnp.where(judged, PROBES, (needs_scale & (left > 1)).astype(jnp.int32))
    size = old.sizes.size.at_least((ended.past.largest * SHARE).where(restoring))
    size = size.where(judged, old.sizes.generous)
    weight = (~(judged & restoring)).astype(state.f.dtype)
    function = dataclasses.replace(ended.augmented, multipliers=ended.estimates.where(judged))
    slope = state.gradient.where(judged, state.aux.g)
    probed = evidence.probe(function, weight, state, slope, size, probes)
    new = _with_bend(ended, old, probed.bend.where((probes > 0) & (weight > 0), old.bend))
    scales = select(needs_scale, scales.with_curvature(new.bend), scales)

    # 4. Ask the judge.
    def ask(_: Judgement) -> tuple[Judgement]:
        return (_ask_judge(ended, scales, probed, size),)

    (judgement,) = control.run_if(judged, ask, old.judgement._replace(passes=solved & ~candidate))
    before, after = old.sizes, new.sizes
    holds = (after.generous >= before.generous * CONFIRMED) & (
        before.generous >= after.generous * CONFIRMED
    )
    confirmed = restoring | (every(after.size >= before.size * CONFIRMED) & (judged | every(holds)))
    judgement = judgement._replace(passes=judgement.passes & (confirmed | ~candidate))
    new = new._replace(
        scales=scales, met=met, unaffordable=candidate & ~judged, judgement=judgement
    )
    return new, probes, confirmed


def _ask_judge(ended: Ended, scales: Scales, probed: Probed, size: Vector) -> Judgement:
    augmented, state, past, eps = ended.augmented, ended.state, ended.past, ended.rule.eps
    found = evidence.gather(augmented, state, ended.estimates, scales, probed)
    noise = evidence.slope_noise(found, probed, size, eps), evidence.row_noise(scales, eps)
    simpler = evidence.without_doubtful(augmented, state, found, eps)
    is_kkt = judge.passes(found, eps, *noise) | judge.passes(simpler, eps, *noise)
    is_kkt &= ~judge.rests_on_rounding(found, state.aux.g, probed.bend, eps)
    curvature = probed.bend.map(divide, size)
    is_least = judge.is_least_violation(found, curvature, judge.first_order_share(eps), eps)

    # Inside the bounds only symmetry leads to a saddle, and the first step has broken any.
    inside, held = evidence.curves_down(found, probed, size)
    inside &= past.at_start.distance(state.x, size) < LENGTH
    may_be_saddle = is_kkt & ~ended.now.restoring & (inside | held)
    may_be_saddle &= past.displacements < MOST_DISPLACEMENTS

    bend = (probed.bend - probed.noise * (evidence.NOISE_MARGIN / LENGTH)).at_least(0)
    adrift = judge.is_adrift(found, state.aux.g, bend, eps) & ~ended.now.restoring
    passes = jnp.where(ended.now.restoring, is_least, is_kkt & ~may_be_saddle & ~adrift)
    stuck = state.box.free(state.x, found.slope) & (abs(found.slope) > noise[0])
    return Judgement(passes, may_be_saddle, adrift, stuck)
