"""Evidence that a solve has stopped getting anywhere."""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Trial
from jax_sdprp.methods.line_search import resolution
from jax_sdprp.state import State
from jax_sdprp.stopping import settling

MAX_FAILURES = 2  # failed searches in a row that make a stall; the second follows a restart
CLEAR_FALL = 0.9  # optimality must fall to this fraction of its record to count as progress
FIRST_AUDIT = 8  # idle iterations before rounding is suspected; then again at each doubling
LONG_STRIDE = 0.4  # eps to this power is a relative step too long to come of rounding
LONG_STEPS = 16  # this many long steps without progress count as one idle iteration
MIN_PATIENCE = 200  # a stall is this many idle iterations, and as many as went before them


def after_step(state: State, trial: Trial, remaining: Array, stepped: Array, eps: float) -> State:
    """Note an accepted trial. `remaining` is the optimality of the variables not frozen."""
    progress = state.progress
    fell = ~jnp.isfinite(progress.f) | (trial.f < progress.f - resolution(state.f, eps))
    nearer = remaining < CLEAR_FALL * progress.optimality
    # A large constant can hide progress from f. Then long steps are the only sign of it.
    counts = stepped & ((trial.stride <= eps**LONG_STRIDE) | (state.nit % LONG_STEPS == 0))
    idle = jnp.where(fell | nearer, 0, progress.idle + counts.astype(jnp.int32))
    progress = progress._replace(
        f=jnp.where(fell, trial.f, progress.f),
        optimality=jnp.where(nearer, remaining, progress.optimality),
        idle=idle,
        failures=jnp.where(stepped, 0, progress.failures),
    )
    state = state.replace(progress=progress)
    if (audit := state.audit) is not None:
        suspect = counts & (idle >= FIRST_AUDIT) & (idle & (idle - 1) == 0)
        due = audit.due | suspect | settling.has_settled(state, remaining)
        state = state.replace(
            audit=audit._replace(due=due, rounds=jnp.where(fell, 0, audit.rounds))
        )
    if (stop := state.stop) is not None:
        state = state.replace(stop=stop._replace(looked=stop.looked & ~(fell & stepped)))
    return state


def after_failure(state: State, failed: Array) -> State:
    """If the search has failed, count that, and have the method start anew from where it is."""
    failures = state.progress.failures + failed.astype(jnp.int32)
    return state.replace(
        progress=state.progress._replace(failures=failures),
        step_size=jnp.where(failed, 0, state.step_size),
        restarting=state.restarting | failed,
    )


def is_stuck(state: State, can_restart: bool) -> Array:
    _, _, idle, failures, _ = state.progress
    stuck = failures >= (MAX_FAILURES if can_restart else 1)
    stuck |= idle >= jnp.maximum(MIN_PATIENCE, state.nit - idle)
    if state.audit is not None:  # an audit may already have had it restart
        stuck |= (failures > 0) & (state.audit.rounds > 0)
    return stuck
