"""Whether a pass ends the solve, or pauses it for a check. docs/algorithm.md numbers these steps.

The evidence comes from `settling.py` and `stalling.py`. With an explicit `tol`, `after_pass` is the
whole rule. By default, a solve that has stopped making progress gets the precision check, an ending
gets a `review`, and a success gets the saddle check.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.measure import Measures
from jax_sdprp.methods.base import is_coarse
from jax_sdprp.problem.inputs import Problem
from jax_sdprp.result import Status
from jax_sdprp.state import State
from jax_sdprp.stopping import settling, stalling

EASY = 30  # iterations. After more, tiny steps may be a crawl along a valley, far from its minimum
FIRST_CHECK = 8  # idle iterations before rounding is suspected; then again at each doubling
MANY = 1000  # among so many variables, rounding in float32 always keeps some gradient above tol


def at_start(state: State, valid_box: Array, finite_x: Array) -> State:
    return end(state, (~valid_box, Status.INVALID_BOUNDS), (~finite_x, Status.NOT_FINITE))


def after_pass(
    problem: Problem, old: State, state: State, measures: Measures, accepted: Array
) -> State:
    """`old` is the state before the pass, and `state` has the pass's step."""
    method, eps, trial = problem.method, problem.objective.eps, measures.trial
    state = settling.update(old, state, measures, accepted, eps)
    state = stalling.update(old, state, measures, accepted, eps)

    converged = settling.has_converged(state, state.optimality)
    if state.must_settle and (method.may_crawl or is_coarse(eps)):
        # Then the precision check decides. It is due at the next accepted trial: see `seems_done`.
        may_be_crawling = (state.nit > EASY) & (state.optimality != 0)
        converged &= ~may_be_crawling

    # Once f is below -5e27 in float32, or -4e62 in float64, x need not be large to be diverging.
    overflowing = (trial.f < -(eps**-4)) & (state.nit > 0)
    diverging = measures.unbounded_size > jnp.where(overflowing, 0, state.progress.horizon)
    stuck = stalling.is_stuck(state, method.can_restart)

    if (record := state.audit) is not None:
        seems_done = accepted & settling.has_converged(state, measures.unfrozen_optimality)
        due = record.due | stuck | seems_done | _suspects_rounding(old, state, eps)
        state = state.replace(audit=record._replace(due=due, stuck=stuck))
    return end(
        state,
        (accepted & ~trial.finite, Status.NOT_FINITE),
        (converged, Status.CONVERGED),
        (accepted & diverging, Status.UNBOUNDED),
        (stuck & (not state.has_checks), Status.STALLED),
    )


def _suspects_rounding(old: State, state: State, eps: float) -> Array:
    """Whether to check early, so that a solve ends soon after its progress does."""
    idle = state.progress.idle
    has_idled = (idle > old.progress.idle) & (idle >= FIRST_CHECK) & (idle & (idle - 1) == 0)
    if not state.must_settle or not is_coarse(eps) or state.x.size < MANY:
        return has_idled
    # Fewer variables may be in a curved valley, which the method leaves more surely than a probe.
    just_settled = settling.has_settled(state) & ~settling.has_settled(old)
    return has_idled | just_settled


def review(problem: Problem, state: State) -> State:
    """What is too rare to ask in every pass: if a failure succeeds, or a success must go on."""
    if state.stop is None or state.audit is None:
        return state
    # A solve that a limit or a stall has cut short succeeds, if it had all but converged.
    cut_short = state.ended_as(Status.STALLED, Status.MAX_STEPS, Status.MAX_EVALS)
    cut_short &= settling.has_nearly_converged(state)
    cut_short &= ~state.stop.looked  # for then the saddle check has found a way down
    cut_short &= (state.nit <= EASY) | (not problem.method.may_crawl)
    status = jnp.where(cut_short, Status.CONVERGED.value, state.status)

    # While f plunges towards a bound, the optimality proves nothing: go on, or stall.
    succeeded = cut_short | state.ended_as(Status.CONVERGED, Status.WORKING_PRECISION)
    plunging = succeeded & settling.is_plunging(state)
    stop = state.stop._replace(
        evidence=jnp.where(plunging, 0, state.stop.evidence),
        cut_short=(state.stop.cut_short | cut_short) & ~plunging,
    )
    running = state.replace(status=jnp.full_like(status, Status.RUNNING.value))
    resumed = end(running, (state.audit.stuck, Status.STALLED))
    return state.replace(status=jnp.where(plunging, resumed.status, status), stop=stop)


def end(state: State, *reasons: tuple[Array, Status]) -> State:
    """End a running solve for the first reason that holds, or failing those at a limit."""
    steps = (state.nit >= state.limits.max_steps) & (state.nfev > 0), Status.MAX_STEPS
    evaluations = state.nfev >= state.limits.max_evals, Status.MAX_EVALS
    status = jnp.full_like(state.status, Status.RUNNING.value)
    for holds, reason in reversed((*reasons, steps, evaluations)):
        status = jnp.where(holds, reason.value, status)
    return state.replace(status=jnp.where(state.done, state.status, status))
