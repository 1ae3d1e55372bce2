"""When one mode gives way to another, and when the method proposes an ending.

    from          to            when
    BARRIER       RESTORATION   it is stuck at an infeasible point
    BARRIER       FINISH        it has solved a problem with a small barrier, or can do no more
    RESTORATION   BARRIER       the violation has fallen enough
    RESTORATION   INFEASIBLE    it can do no more, and the judge finds the violation least
    FINISH        CONVERGED     the judge finds a KKT point, and that is no saddle
    FINISH        STALLED       the same, but only so far out that it shows nothing
    FINISH        BARRIER       its steps do not close in (ENTRY, for a warm start)
    FINISH        START         the same, when the barrier method could do no more
    RESTORATION   START         it can do no more, and the violation is not shown to be least

Poor sizes or multipliers are the usual reason why a mode can do no more. So the method then starts
again from where it is, a few times. After those, each START above is `STALLED` instead.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.interior import barrier, finish, restoration, search, sizes, start
from jax_sdprp.interior.base import Guess, Mode, Model, Setting, Solver
from jax_sdprp.result import Status
from jax_sdprp.vector import select

FEASIBLE, FEASIBLE_ULPS = 1e-7, 10  # a relative violation that restoration could not improve on
COLLAPSE = 1e-2  # if the terms of every row have fallen to this share, the sizes are obsolete
RESTARTS, FAILED_RESTART = 10, 4  # a restart after a failure counts as this many of those
MOST_ESCAPES, ESCAPE_LEVEL = 2, 1e-4
ESCAPE = 0.03  # how far v is displaced from a saddle of the Lagrangian, relative to its sizes
RESTORING_ESCAPE = 1.0  # and from one of the violation


class Outcome(NamedTuple):
    """Of a step with a line search."""

    before: Solver
    moved: Solver  # has taken it
    violation: Array  # there
    stuck: Array  # whether the search has failed, or as good as
    exhausted: Array  # whether the problem with the least barrier is solved
    is_convex: Array  # whether the Hessian needed no shift


def after_barrier(setting: Setting, model: Model, outcome: Outcome) -> Solver:
    bounds, before, moved = setting.bounds, outcome.before, outcome.moved
    failed, may_restart = outcome.stuck | outcome.exhausted, before.restarts < RESTARTS
    # Then the answer is either 0, which the finish finds, or far smaller than the start.
    collapsed = sizes.share_in_use(before.sizes, bounds, model) < COLLAPSE * before.first_share
    collapsed &= may_restart

    otherwise = jnp.where(may_restart, Mode.START.value, Mode.NONE.value)
    otherwise = jnp.where(failed | collapsed, otherwise, Mode.BARRIER.value).astype(jnp.int32)
    used = jnp.where(failed, FAILED_RESTART, collapsed.astype(jnp.int32))
    # Every derivative may vanish at 0 with no minimum there, so that must beat the iterate.
    ceiling = jnp.where(collapsed, model.f, jnp.inf)
    finishing = finish.enter(bounds, moved, otherwise, ceiling)
    is_small = before.solved & (before.level <= finish.FROM_LEVEL)
    after = select(
        is_small | failed | collapsed, finishing._replace(restarts=before.restarts + used), moved
    )
    restores = outcome.stuck & ~_is_feasible(setting, before, model)
    return select(restores, restoration.enter(bounds, before, model), after)


def after_restoration(setting: Setting, model: Model, outcome: Outcome) -> Solver:
    before, moved = outcome.before, outcome.moved
    infeasible = outcome.is_convex & restoration.is_least_violation(setting, before, model)
    at_saddle = ~outcome.is_convex & (outcome.violation > search.NEARLY_FEASIBLE)
    restarted = _in_mode(moved, jnp.int32(Mode.START.value))._replace(
        restarts=moved.restarts + FAILED_RESTART
    )
    last = restarted.stalled_if(moved.restarts >= RESTARTS)
    last = select(at_saddle, _escaped(setting, moved, RESTORING_ESCAPE), last)
    last = select(infeasible, moved.proposing(Status.INFEASIBLE), last)

    restored = ~outcome.stuck & (outcome.violation <= before.restore_to)
    restored |= _is_feasible(setting, before, model)
    after = select(outcome.stuck | outcome.exhausted, last, moved)
    return select(restored, restoration.leave(setting.bounds, moved), after)


def after_finish(
    setting: Setting, old: Solver, guess: Guess, is_kkt: Array, goes_on: Array, is_convex: Array
) -> Solver:
    is_last = old.guess.otherwise == Mode.NONE.value
    back = _in_mode(old, jnp.where(is_last, Mode.BARRIER.value, old.guess.otherwise))
    at_kkt = select(is_convex, old.proposing(Status.CONVERGED), _escaped(setting, back, ESCAPE))
    elsewhere = select(goes_on, old._replace(guess=guess), back.stalled_if(is_last))
    return select(is_kkt, at_kkt, elsewhere)


def _is_feasible(setting: Setting, solver: Solver, model: Model) -> Array:
    return solver.worst_residual(model) <= max(FEASIBLE, FEASIBLE_ULPS * setting.eps)


def _in_mode(solver: Solver, mode: Array) -> Solver:
    """A new start forgets the multipliers."""
    y = jnp.where(mode == Mode.START.value, 0, solver.iterate.y)
    return solver._replace(mode=mode, iterate=solver.iterate._replace(y=y))


def _escaped(setting: Setting, solver: Solver, distance: float) -> Solver:
    """Displace the iterate from a saddle; or stall, if that has not helped before."""
    bounds, size = setting.bounds, solver.sizes.v
    v = start.inside(bounds, solver.iterate.v + distance * start.displacement(size), size)
    level = jnp.full_like(solver.level, ESCAPE_LEVEL)
    escaped = barrier.centred(bounds, solver, v, solver.iterate.y, level)
    return escaped._replace(escapes=solver.escapes + 1).stalled_if(solver.escapes >= MOST_ESCAPES)
