"""What follows a round of the method of multipliers: an ending, or which kind of round.

- A success needs the judge to find a KKT point.
- `INFEASIBLE` needs the judge to find a minimum of the violation, by a restoration from the start,
  and no feasible point to have been seen.
- `UNBOUNDED` needs x to diverge, and f still to be falling once restoration has met the rows there.
  So far out any row is met to rounding, so a feasible point must also have been seen before.
- When nothing is left to try, the solve has stalled.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import judge
from jax_sdprp.constraints.review import Ended, Review
from jax_sdprp.constraints.rounds import Past, Round
from jax_sdprp.result import Status, is_among
from jax_sdprp.stopping import ending
from jax_sdprp.vector import every, max_norm, select

GROWTH, LONG_GROWTH = 5.0, 2.0  # of the penalty after a miss; and if the round was only cut short
MOST_PENALTY = 0.01  # times 1 / eps. Beyond it, the rounding of the rows drowns the objective
RESTORED_PENALTY = 100.0  # a weaker one has already failed to hold x near the constraints
MOST_MULTIPLE = 30.0  # times the penalty: the most that a multiplier may be, relative to its scale
LEAST_MISSES, STAGNANT = 3, 0.9  # in a row, the last with this share left, before a restoration
NEARLY_MET = 0.01  # of a row's new scale. With less, x has travelled along it, and not run away
STILL_FAR = 0.01  # of the distance to which x diverged
CLEARLY_INSIDE = 100.0  # times the error that a row is allowed
MOST_ROUNDS, MOST_REFUSALS, MOST_RESTORATIONS = 200, 6, 4


class Next(enum.IntEnum):
    """What the next round does. The first of these that applies is taken."""

    RESTORE_FROM_START = 0  # restoration has failed here, or has succeeded only far out
    RESUME = 1  # the search for a minimum, from the feasible point that restoration has reached
    GO_BACK = 2  # x has run away
    RESTORE = 3  # x has diverged, or a higher penalty no longer lowers the violation
    RETRY = 4  # the bounded solver has ended, and x is not what it claims
    RESCALE = 5  # the round was ended only to take the scales
    UPDATE = 6  # the multipliers


class Decision(NamedTuple):
    status: Array  # of the solve
    step: Array  # a `Next`
    missed: Array
    feasible_f: Array

    def is_(self, *steps: Next) -> Array:
        return is_among(self.step, *steps)

    @property
    def restores(self) -> Array:
        return self.is_(Next.RESTORE, Next.RESTORE_FROM_START)


def decide(ended: Ended, review: Review) -> Decision:
    state, now, past, eps = ended.state, ended.now, ended.past, ended.rule.eps
    met, passes, feasible_f = review.met, review.judgement.passes, _feasible_f(ended, review)
    was_feasible, first = jnp.isfinite(feasible_f), now.number == 0
    met_far_out = now.restoring & met & (max_norm(state.x, state.f.dtype) >= past.diverged_to)
    step, missed = _next_step(ended, review, met_far_out & ~was_feasible)
    decision = Decision(state.status, step, missed, feasible_f)

    # A start with a value but no slope may be on a kink, so it is displaced once.
    finite = jnp.isfinite(state.f) & (jnp.isfinite(state.optimality) | first)
    infeasible = now.restoring & passes & past.from_start & ~was_feasible
    endless = judge.falls_without_end(feasible_f - state.aux.f, state.x, state.aux.g, eps)
    spent = (now.number >= MOST_ROUNDS) | (met_far_out & was_feasible)
    spent |= decision.is_(Next.RETRY) & (past.refusals >= MOST_REFUSALS)
    spent |= decision.restores & (past.restorations >= MOST_RESTORATIONS)
    status = ending.propose(
        state,
        (~finite, Status.NOT_FINITE),
        (passes & ~now.restoring, state.status),
        (infeasible, Status.INFEASIBLE),
        (met_far_out & was_feasible & endless, Status.UNBOUNDED),
        (review.unaffordable, Status.MAX_EVALS),
        # A round that a limit has cut short shows nothing about the method, or the problem.
        (spent & (ending.propose(state) == ending.NONE), Status.STALLED),
    )
    return decision._replace(status=status)


def _feasible_f(ended: Ended, review: Review) -> Array:
    """A point counts as feasible only where a conflict between the rows would still show."""
    state, past, limits, c = ended.state, ended.past, ended.augmented.rows.limits, ended.state.aux.c
    terms, eps = review.scales.terms + abs(c), ended.rule.eps
    met = review.met | judge.rows_pass(limits, c, c.full(0), terms, eps)
    first_sizes = abs(past.at_start.x).at_least(state.box.typical_size())
    ordinary = every(abs(state.x) <= first_sizes * judge.ORDINARY)
    ordinary |= ended.now.restoring & past.from_start
    margin = judge.allowed(terms, eps) * CLEARLY_INSIDE
    inside = every((c - margin >= limits.lower) & (c + margin <= limits.upper))
    is_first = ((met & ordinary) | inside) & jnp.isinf(past.feasible_f)
    return jnp.where(is_first, state.aux.f, past.feasible_f)


def _next_step(ended: Ended, review: Review, must_look_near: Array) -> tuple[Array, Array]:
    """A `Next`, and whether the round has missed."""
    state, now, past = ended.state, ended.now, ended.past
    rows, met = ended.augmented.rows, review.met
    first, diverged = now.number == 0, state.ended_as(Status.UNBOUNDED)
    unrestored = now.restoring & ~met & state.done & (review.judgement.passes | ~past.from_start)

    ran_away = ~first & now.has_run_away(rows, state)
    ran_away &= review.scales.residual(rows.excess(state.aux.c)) > NEARLY_MET
    is_last_penalty = _is_last_penalty(now, ended.rule.eps)
    may_go_back = ~is_last_penalty & (past.misses < LEAST_MISSES)
    may_go_back &= ~diverged | (past.misses == 0)

    ended_itself = state.done & ~first
    only_scales = first | now.restoring | met | (now.has_travelled(state) & ~state.done)
    missed = now.misses_with(ended.r) & ~only_scales
    stagnant = now.scales.residual(ended.r) > STAGNANT * now.residual
    stagnant &= (past.misses + 1 >= LEAST_MISSES) & (past.restorations == 0) & ~_was_cut(ended)

    reasons = {
        Next.RESTORE_FROM_START: unrestored | must_look_near,
        Next.RESUME: now.restoring & met,
        Next.GO_BACK: ran_away & may_go_back,
        Next.RESTORE: ran_away | diverged | (missed & (stagnant | is_last_penalty)),
        Next.RETRY: ended_itself & (met | now.restoring),
        Next.RESCALE: only_scales,
    }
    steps = [jnp.int32(step.value) for step in reasons]
    step = jnp.select(list(reasons.values()), steps, jnp.int32(Next.UPDATE.value))
    return step, (missed & is_among(step, Next.UPDATE)) | is_among(step, Next.GO_BACK)


def _is_last_penalty(now: Round, eps: float) -> Array:
    return now.penalty * eps >= MOST_PENALTY


def _was_cut(ended: Ended) -> Array:
    return ended.now.is_long(ended.state) & ~ended.state.done


def next_round(ended: Ended, review: Review, decision: Decision) -> Round:
    now, past, is_ = ended.now, ended.past, decision.is_
    at_start = select(now.number == 0, review.scales, past.at_start)
    scales = select(is_(Next.GO_BACK), now.scales, review.scales)
    scales = select(is_(Next.RESTORE_FROM_START), at_start, scales)
    residual = jnp.where(is_(Next.GO_BACK), now.residual, review.scales.residual(ended.r))

    # A refusal may come of too stiff a penalty, which hides a slope from the bounded solver.
    gently = _was_cut(ended) & ~is_(Next.GO_BACK)
    raised = jnp.where(gently, now.penalty * LONG_GROWTH, now.penalty * GROWTH)
    lowered = jnp.maximum(now.penalty / GROWTH, jnp.minimum(now.penalty, GROWTH))
    restored = jnp.where(_is_last_penalty(now, ended.rule.eps), 0, now.penalty)
    penalty = jnp.select(
        [now.restoring, decision.missed, is_(Next.RETRY)],
        [jnp.maximum(restored, RESTORED_PENALTY), raised, lowered],
        now.penalty,
    )

    # Multipliers from far away, or from a run of misses, would take many rounds to wear off.
    multipliers = ended.estimates.where(is_(Next.UPDATE), now.multipliers)
    multipliers = past.multipliers.where(is_(Next.RESUME), multipliers.where(~decision.restores))
    most = scales.multipliers() * (MOST_MULTIPLE * penalty)
    return now._replace(
        number=now.number + 1,
        restoring=(now.restoring & ~review.met) | decision.restores,
        multipliers=multipliers.map(jnp.clip, -most, most),
        penalty=penalty,
        scales=scales,
        residual=jnp.where(is_(Next.RESUME, Next.RESTORE_FROM_START), 1, residual),
        first_nit=ended.state.nit,
        test_nit=ended.state.nit + 1,
    )


def next_past(ended: Ended, review: Review, decision: Decision) -> Past:
    state, past, is_, reach = ended.state, ended.past, decision.is_, review.sizes.reach
    # A variable that is stuck may only seem small, as one that starts at 0 does.
    largest = past.largest.at_least(state.span.where(~is_(Next.GO_BACK)))
    largest = largest.at_least(reach.where(review.judgement.stuck & (reach < jnp.inf)))
    far = jnp.where(is_(Next.RESUME, Next.RESTORE_FROM_START), jnp.inf, past.diverged_to)
    distance = max_norm(state.x, state.f.dtype) * STILL_FAR
    misses = jnp.where(is_(Next.RESCALE), past.misses, 0)
    return past._replace(
        at_start=select(ended.now.number == 0, review.scales, past.at_start),
        largest=largest,
        bend=review.bend.where(~decision.restores & ~is_(Next.GO_BACK)),
        multipliers=ended.estimates.where(is_(Next.UPDATE) & ~decision.missed, past.multipliers),
        feasible_f=decision.feasible_f,
        diverged_to=jnp.where(state.ended_as(Status.UNBOUNDED) & is_(Next.RESTORE), distance, far),
        from_start=jnp.where(decision.restores, is_(Next.RESTORE_FROM_START), past.from_start),
        misses=jnp.where(decision.missed, past.misses + 1, misses),
        refusals=past.refusals + is_(Next.RETRY).astype(jnp.int32),
        restorations=past.restorations + decision.restores.astype(jnp.int32),
        displacements=past.displacements + review.judgement.may_be_saddle.astype(jnp.int32),
    )
