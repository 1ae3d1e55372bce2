"""When a solve ends, and why: every status is set here, for every driver, in this order.

With an explicit `tol`, only the first two functions apply. By default the loop also pauses for two
rare checks, which `checks.py` runs: the audit before it stalls, and the escape before it ends.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Method, Trial, is_coarse
from jax_sdprp.result import Status
from jax_sdprp.state import Probe, State
from jax_sdprp.stopping import audit, escape, settling, stalling

EASY = 30  # iterations; after more, tiny steps in float32 or without memory must pass an audit


def at_start(state: State, valid_box: Array, finite_x: Array) -> State:
    return _end(state, (~valid_box, Status.INVALID_BOUNDS), (~finite_x, Status.NOT_FINITE))


def after_trial(
    state: State, trial: Trial, accepted: Array, distance: Array, method: Method, eps: float
) -> State:
    """`distance` is the largest variable that has no bound ahead."""
    converged = settling.has_settled(state, state.optimality)
    if state.stop is not None and (method.may_crawl or is_coarse(eps)):
        converged &= (state.nit <= EASY) | (state.optimality == 0)
    overflowing = (trial.f < -(eps**-4)) & (state.nit > 0)  # 5e27 in float32, and 4e62 in float64
    diverging = distance > jnp.where(overflowing, 0, state.progress.horizon)
    stuck = stalling.is_stuck(state, method.can_restart)
    if state.audit is not None:  # the audit decides
        state = state.replace(audit=state.audit._replace(due=state.audit.due | stuck, stuck=stuck))
    return _end(
        state,
        (accepted & ~trial.finite, Status.NOT_FINITE),
        (converged, Status.CONVERGED),
        (accepted & diverging, Status.UNBOUNDED),
        (stuck & (state.audit is None), Status.STALLED),
    )


def after_audit(state: State, verdict: audit.Verdict) -> State:
    return _end(
        state,
        (verdict.only_noise & (state.optimality <= state.limits.tol), Status.CONVERGED),
        (verdict.only_noise, Status.WORKING_PRECISION),
        (verdict.hopeless, Status.STALLED),
    )


def after_spell(
    state: State, probe: Probe | None, method: Method, eps: float
) -> tuple[State, Array]:
    """The state when the loop pauses or ends, and whether a check is due."""
    if probe is None or state.audit is None:
        return state, jnp.zeros_like(state.done)
    due = (probe.number > 0) | (state.audit.due & ~state.done)
    if state.stop is None:
        return state, due
    # A solve returns where it is. If it was cut short, that point must speak for itself.
    cut_short = state.ended_as(Status.STALLED, Status.MAX_STEPS, Status.MAX_EVALS)
    cut_short &= settling.has_all_but_settled(state) & (not method.may_crawl or state.nit <= EASY)
    state = state.replace(
        status=jnp.where(cut_short, Status.CONVERGED.value, state.status),
        stop=state.stop._replace(cut_short=state.stop.cut_short | cut_short),
    )
    doubtful = state.ended_as(Status.CONVERGED, Status.WORKING_PRECISION, Status.NOT_FINITE)
    return state, due | (doubtful & escape.is_needed(state, eps))


def after_escape(state: State, found: Array) -> State:
    """A better point takes the ending back."""
    return state.replace(status=jnp.where(found, Status.RUNNING.value, state.status))


def out_of_evaluations(state: State, exhausted: Array) -> State:
    """For a driver that keeps its own count."""
    return _end(state, (exhausted, Status.MAX_EVALS))


def _end(state: State, *reasons: tuple[Array, Status]) -> State:
    """End a running solve for the first reason that holds. The limits come last."""
    steps = (state.nit >= state.limits.max_steps) & (state.nfev > 0), Status.MAX_STEPS
    evaluations = state.nfev >= state.limits.max_evals, Status.MAX_EVALS
    status = jnp.full_like(state.status, Status.RUNNING.value)
    for holds, reason in reversed((*reasons, steps, evaluations)):
        status = jnp.where(holds, reason.value, status)
    return state.replace(status=jnp.where(state.done, state.status, status))
