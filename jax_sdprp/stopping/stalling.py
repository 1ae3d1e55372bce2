"""Whether a solve is stuck: its line searches fail, or neither f nor the optimality improves."""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.measure import Measures
from jax_sdprp.methods.base import is_coarse
from jax_sdprp.methods.rounding import resolution
from jax_sdprp.state import State

MAX_FAILURES = 2  # failed searches in a row; the second follows a restart
MIN_PATIENCE = 200  # or this many idle iterations, and as many as went before them
UNDER_WAY = 10  # iterations. Before so many, rejected trials may only be finding the step's scale
CLEAR_FALL = 0.9  # optimality must fall to this fraction of its record to count as progress
LONG_POWER = 0.4  # eps to this power is a relative step too long to come of rounding
LONG_STEPS = 16  # this many long steps without progress count as one idle iteration


def update(
    old: State,
    state: State,
    measures: Measures,
    accepted: Array,
    eps: float,
    counts_trials: Array | bool = False,
) -> tuple[State, Array]:
    """Note the progress, if any, of the trial from the state `old`; and say whether f fell."""
    progress, trial, optimality = state.progress, measures.trial, measures.unfrozen_optimality
    stepped, failed = accepted & ~old.restarting, ~accepted & state.restarting
    lower = ~jnp.isfinite(progress.f) | (trial.f < progress.f - resolution(trial.f, eps))
    fell, nearer = accepted & lower, accepted & (optimality < CLEAR_FALL * progress.optimality)
    # A large constant can hide progress from f. Then long steps are the only sign of it.
    excused = (trial.relative_step > eps**LONG_POWER) & (state.nit % LONG_STEPS != 0)
    # Where float32's gradient is noise, one search may take dozens of trials. So those count too,
    # until a precision check has led nowhere. Then a search must be left to fail.
    slope = jnp.maximum(abs(trial.start_slope), abs(trial.end_slope))
    futile = ~accepted & (slope <= resolution(old.f, eps)) & (state.nit >= UNDER_WAY)
    futile &= counts_trials
    idled = (stepped & ~excused) | (futile & is_coarse(eps))
    progress = progress._replace(
        f=jnp.where(fell, trial.f, progress.f),
        optimality=jnp.where(nearer, optimality, progress.optimality),
        idle=jnp.where(fell | nearer, 0, progress.idle + idled.astype(jnp.int32)),
        failures=jnp.where(stepped, 0, progress.failures + failed.astype(jnp.int32)),
    )
    return state.replace(progress=progress), fell


def is_stuck(state: State, can_restart: bool) -> Array:
    idle, failures = state.progress.idle, state.progress.failures
    stuck: Array = failures >= (MAX_FAILURES if can_restart else 1)
    return stuck | (idle >= jnp.maximum(MIN_PATIENCE, state.nit - idle))
