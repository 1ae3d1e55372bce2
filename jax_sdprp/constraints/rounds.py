"""The method of multipliers. docs/algorithm.md numbers these steps.

Each round runs the bounded solver on the augmented Lagrangian, and then updates the multipliers.
There is one `State` throughout, so the counters, the limits and the method's memory carry over.
After Birgin and Martínez, "Practical Augmented Lagrangian Methods" (2014), but without units.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.constraints import feasibility
from jax_sdprp.constraints.lagrangian import Augmented
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.scales import FAR, Scales, distance, take_scales
from jax_sdprp.loop import control, core
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Status
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State, bare, within
from jax_sdprp.stopping import ending
from jax_sdprp.stopping.base import Carry
from jax_sdprp.vector import Vector, reduce, select

# Chosen on Hock and Schittkowski's problems: see docs/benchmarks.md.
FIRST_PENALTY, GROWTH = 1.0, 10.0  # the penalty has no units: see `Scales.penalties`
FALL = 0.5  # a round misses unless the residual falls to this share of the last
INEXACT = 0.1  # a round may end when what is left to gain is below this share of Σρr²,
BEFORE_MISS = 0.01  # or this share, if it would miss: ending too early may be the only cause
LONG = 25.0  # iterations. In a longer solve, the last steps show ever less of what is left to gain
TESTS = 8  # a test of that costs about a pass, so later ones are an eighth of the round apart
RUNAWAY = 10.0  # a scaled residual so many times the last, and than 1, shows too weak a penalty
MOST_PENALTY = 0.01  # times 1 / eps. Beyond it, the rounding of the rows drowns the objective
LEAST_MISSES = 3  # rounds in a row, before the problem may be called infeasible
RETRY_PENALTY = 100.0  # a weak one may have led x to where the violation is stationary by chance
MAX_ROUNDS = 100


class Round(NamedTuple):
    multipliers: Vector
    penalty: Array
    scales: Scales  # a round that runs away goes back to where they were taken
    at_start: Scales  # and a solve that seems infeasible goes back to these, once
    retried: Array  # whether it has
    residual: Array  # the largest scaled |r| when this round began
    misses: Array  # rounds in a row that have missed
    number: Array  # round 0 only evaluates the start
    first_nit: Array  # the count of iterations when this round began
    test_nit: Array  # the iteration after which its end is next tested
    test_f: Array  # the augmented Lagrangian at the last such test
    status: Array  # of the whole solve. That of the `State` is the round's own

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING.value

    def augmented(self, problem: Problem, rows: Rows) -> Augmented:
        penalties = self.scales.penalties(self.penalty)
        return Augmented(problem.objective, rows, self.multipliers, penalties)


def begin(problem: Problem, start: Start, rows: Rows, multipliers: Vector) -> tuple[State, Round]:
    """Before any evaluation."""
    multipliers = jax.tree.map(jnp.asarray, multipliers)
    start, zeros = rows.checked(start), multipliers.full(0)
    lagrangian = Augmented(problem.objective, rows, multipliers, zeros)
    state = core.begin(lagrangian.in_place_of(problem, start.x0), start)
    zero, count = jnp.zeros((), state.f.dtype), jnp.int32(0)
    scales = Scales(state.x, state.aux, zero, zeros, zeros)
    first = Round(
        multipliers=multipliers,
        penalty=zero + FIRST_PENALTY,
        scales=scales,
        at_start=scales,
        retried=count > 0,
        residual=zero,
        misses=count,
        number=count,
        first_nit=count,
        test_nit=count,
        test_f=zero,
        status=state.status,
    )
    return state, vary_like(first, state.x)


def at_pause(
    problem: Problem, rows: Rows, carry: Carry, now: Round, checking: Array
) -> tuple[Carry, Round]:
    """When the bounded solver pauses: test the round if that is due, and end it if it is over."""
    state, rule, augmented = carry.state, problem.rule, now.augmented(problem, rows)

    # An error in x that is worth `gain` changes Σρr² by no more than that. So when the gain is
    # much smaller, r is known well enough. Once the rows are met, the solver's own stop decides.
    dtype, steps = state.f.dtype, state.nit - now.first_nit
    r, estimates = augmented.residuals(state.aux.c)
    squares, residual = reduce(dtype, [augmented.penalties * r * r], [now.scales.scaled(r)])
    (slope,) = reduce(dtype, [state.gradient * state.direction])
    lately = jnp.maximum(-slope, now.test_f - state.f)
    gain = lately * jnp.maximum(state.nit.astype(dtype) / LONG, 1)
    would_miss = (residual > FALL * now.residual) & (now.number > 1)
    solved = gain <= jnp.where(would_miss, BEFORE_MISS * squares, INEXACT * squares)
    solved &= ~feasibility.is_met(rule, rows, state, now.scales, estimates)
    # It also decides if the problem may be infeasible, since only an accurate x can show that.
    solved &= ~(would_miss & ((now.misses >= LEAST_MISSES) | _is_last_penalty(now, rule.eps)))

    tested = (state.nit >= now.test_nit) & ~state.restarting & ~checking
    over = state.done | (tested & (solved | _has_run_away(now, residual) | (now.number == 0)))
    failed = state.ended_as(Status.NOT_FINITE)  # which no other multipliers would mend
    now = now._replace(
        test_nit=jnp.where(tested, state.nit + 1 + steps // TESTS, now.test_nit),
        test_f=jnp.where(tested, state.f, now.test_f),
        status=ending.final(now.status, jnp.where(failed, state.status, ending.NONE)),
    )
    end_round = functools.partial(_end_round, problem, rows)
    state, proposal, now = control.run_if(over & ~now.done, end_round, state, carry.proposal, now)
    return Carry(state, proposal, carry.probe), now


def _is_last_penalty(now: Round, eps: float) -> Array:
    return now.penalty * eps >= MOST_PENALTY


def _has_run_away(now: Round, residual: Array) -> Array:
    return residual > RUNAWAY * jnp.maximum(now.residual, 1)


def _end_round(
    problem: Problem, rows: Rows, state: State, proposal: Array, now: Round
) -> tuple[State, Array, Round]:
    augmented, dtype, first = now.augmented(problem, rows), state.f.dtype, now.number == 0
    (r, estimates), rule = augmented.residuals(state.aux.c), problem.rule

    # 1. If x has left the place where the scales were taken, take them again.
    far = first | (distance(state, now.scales) > FAR)
    _, scales = control.run_if(far, functools.partial(_rescale, rows), state, now.scales)
    as_before, residual = reduce(dtype, peaks=[now.scales.scaled(r), scales.scaled(r)])

    # 2. Judge the round.
    met = feasibility.is_met(rule, rows, state, scales, estimates)
    ran_away = ~first & ~met & (state.ended_as(Status.UNBOUNDED) | _has_run_away(now, as_before))
    missed = ran_away | (~first & ~met & (as_before > FALL * now.residual))
    misses = jnp.where(missed, now.misses + 1, 0)

    # 3. Decide whether the solve ends. If the rows are met, the bounded solver's ending stands.
    infeasible = ~ran_away & (misses >= LEAST_MISSES)
    infeasible &= feasibility.is_infeasible(rule, rows, state, scales, r, estimates)
    spent = (missed & _is_last_penalty(now, rule.eps)) | (now.number >= MAX_ROUNDS)
    stands = (met & state.done & ~first) | state.ended_as(Status.MAX_STEPS, Status.MAX_EVALS)
    stands |= spent & state.ended_as(Status.UNBOUNDED)
    failure = jnp.where(infeasible, Status.INFEASIBLE.value, Status.STALLED.value)
    last = now._replace(status=ending.final(now.status, jnp.where(stands, state.status, failure)))
    ended = stands | (infeasible & now.retried) | (spent & ~infeasible)

    # 4. If not, update the multipliers; or go back, if x ran away. After a miss, raise the penalty.
    following = now._replace(
        multipliers=select(ran_away | first, now.multipliers, estimates),
        penalty=jnp.where(missed, now.penalty * GROWTH, now.penalty),
        scales=select(ran_away, now.scales, scales),
        at_start=select(first, scales, now.at_start),
        residual=jnp.where(ran_away, now.residual, residual),
        misses=misses,
        number=now.number + 1,
        first_nit=state.nit,
        test_nit=state.nit + 1,
    )

    # 5. The first time that the problem seems infeasible, begin again with a stronger penalty.
    retry = following._replace(
        multipliers=now.multipliers.full(0),
        penalty=jnp.full_like(now.penalty, RETRY_PENALTY),
        scales=now.at_start,
        retried=infeasible,
        residual=jnp.ones_like(residual),
        misses=jnp.zeros_like(misses),
    )
    following, back = select(infeasible, retry, following), ran_away | infeasible
    x, parts = select(back, (following.scales.x, following.scales.parts), (state.x, state.aux))
    augmented = following.augmented(problem, rows)
    point = augmented.at(x, parts)
    going = _restart(augmented.in_place_of(problem, x), state, point, first | back)
    going_on: Any = *going, following._replace(test_f=point.f)
    return within(select(ended, bare((state, proposal, last)), bare(going_on)), state.constants)


def _rescale(rows: Rows, state: State, old: Scales) -> tuple[State, Scales]:
    return state, take_scales(rows, state, old)


def _restart(inner: Problem, old: State, point: Point, forget: Array) -> tuple[State, Array]:
    """The next round's first state, from a point that is known, and so with no evaluation."""
    method, rule = inner.method, inner.rule
    new = core.begin(inner, Start(point.x, *old.constants)).at(point)
    shift = point.f - old.f
    new = new.replace(
        nit=old.nit,
        nfev=old.nfev,
        njev=old.njev,
        span=new.span.where(forget, old.span),
        progress=new.progress._replace(horizon=old.progress.horizon),
        method_state=select(forget, new.method_state, method.shifted(old.method_state, shift)),
        constants=old.constants,
    )
    if rule.must_settle:
        first_f = jnp.where(forget, point.f, old.stop.first_f + shift)
        new = new.replace(stop=new.stop._replace(moved=old.stop.moved, first_f=first_f))
    return core.take_pass(method, rule, new, point, forget)
