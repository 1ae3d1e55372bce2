"""One iteration: a linearisation, one Newton system, and a step in one of three modes.

    BARRIER       the usual step, with a line search              `barrier.py`, `search.py`
    RESTORATION   the same, on the violation alone                `restoration.py`
    FINISH        a whole Newton step on a guessed active set     `finish.py`

`start.py` leads to the first of them, and `transitions.py` says when one gives way to another. They
share one call of the user's functions, one factorisation and one search, so each is compiled once.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jax_sdprp.interior import barrier, finish, newton, restoration, search, sizes, transitions
from jax_sdprp.interior.base import Mode, Model, Setting, Solver, largest
from jax_sdprp.interior.newton import Equations
from jax_sdprp.interior.search import Trial
from jax_sdprp.interior.transitions import Outcome
from jax_sdprp.loop import control
from jax_sdprp.vector import select

SHORT_STEP, MOST_SHORT_STEPS = 1e-2, 12  # so many such step sizes in a row count as a failed search
STAGNANT_ULPS, LEAST_SIZE_SHARE = 10, 1e-3  # a step below so many ulps of v is lost to rounding
UNMET = 0.9  # of the violation. If a Newton step leaves more, the linearised rows conflict


def point(solver: Solver) -> tuple[Array, Array, Array]:
    """Where the next linearisation is wanted: v, the weight of the objective, and y."""
    v, y = select(solver.is_in(Mode.FINISH), solver.guess[:2], solver.iterate[:2])
    return v, (~solver.is_in(Mode.RESTORATION)).astype(v.dtype), y


def step(setting: Setting, old: Solver, model: Model, most_trials: Array) -> tuple[Solver, Array]:
    """The state after one step from the model's point, and the number of trials that took."""
    bounds, finishing = setting.bounds, old.is_in(Mode.FINISH)

    # 1. Bring the sizes and the barrier parameter up to date. Either makes the filter obsolete.
    new_sizes, retaken = sizes.updated(old, bounds, model)
    solver = old._replace(sizes=new_sizes)
    problem = select(
        old.is_in(Mode.RESTORATION),
        restoration.subproblem(solver, model),
        barrier.subproblem(solver, model),
    )
    solver = barrier.with_next_level(setting, solver, model, problem)
    emptied = search.empty_filter(solver.filter.most)
    solver = solver._replace(filter=select(solver.solved | retaken, emptied, solver.filter))

    # 2. Solve the Newton equations of this mode.
    found = finish.evidence(setting, old, model)
    guess = finish.revised(setting, old, model, found)
    equations = select(
        finishing,
        finish.equations(setting, old, model, guess),
        barrier.equations(bounds, solver, model, problem),
    )
    factor = newton.factorise(model, equations, solver.sizes, solver.shift)
    solve = functools.partial(newton.solve, factor, model, equations)
    direction, is_convex = solve(equations.residual), factor.shift == 0

    # 3. Search along that direction. The finish takes it whole.
    most_trials = jnp.where(finishing | ~model.finite, 0, most_trials)
    trial, entries = search.search(setting, solver, model, problem, direction, solve, most_trials)

    # 4. Move, and choose the next mode.
    def in_finish() -> Solver:
        new, is_kkt, goes_on = finish.after_step(
            setting, old, model, found, guess, direction, is_convex
        )
        after = transitions.after_finish(setting, old, new, is_kkt, goes_on, is_convex)
        return after.stalled_if(is_kkt & finish.passes_by_rounding(setting, model, found))

    def in_other_modes() -> Solver:
        moved = _moved(setting, solver, problem.y, direction[0], trial)._replace(
            filter=entries, shift=jnp.where(is_convex, solver.shift, factor.shift)
        )
        stuck = ~trial.accepted | (moved.short_steps > MOST_SHORT_STEPS)
        stuck |= _rows_conflict(solver, model, equations, direction[1])
        exhausted = solver.solved & (old.level <= barrier.LEAST_LEVEL)
        outcome = Outcome(solver, moved, trial.violation, stuck, exhausted, is_convex)
        after = control.branch(
            problem.is_restoration,
            lambda: transitions.after_restoration(setting, model, outcome),
            lambda: transitions.after_barrier(setting, model, outcome),
        )
        return after.stalled_if(~model.finite)

    return control.branch(finishing, in_finish, in_other_modes), trial.number


def _moved(setting: Setting, solver: Solver, y: Array, newton_dv: Array, trial: Trial) -> Solver:
    v, size, step = solver.iterate.v, solver.sizes.v, trial.step_size * trial.dv
    new_y = y + trial.step_size * trial.dy
    new = barrier.after_step(setting.bounds, solver, trial.dv, v + step, new_y)
    rounding = STAGNANT_ULPS * setting.eps * jnp.maximum(abs(v), LEAST_SIZE_SHARE * size)
    may_rest = (trial.violation < search.NEARLY_FEASIBLE) | solver.is_in(Mode.RESTORATION)
    short = (trial.step_size < SHORT_STEP) & (largest(abs(step) / size) < 1)
    return solver._replace(
        iterate=select(trial.accepted, new, solver.iterate),
        stagnant=jnp.all(abs(newton_dv) <= rounding) & may_rest,
        short_steps=jnp.where(short, solver.short_steps + 1, 0),
    )


def _rows_conflict(solver: Solver, model: Model, equations: Equations, dy: Array) -> Array:
    """Then the regularisation takes up their residual, and the multipliers would explode."""
    left = jnp.sum(jnp.abs(equations.delta * dy) / solver.sizes.v[model.x.size :])
    violation = search.violation(solver, model.c, solver.iterate.v)
    return ~equations.is_penalty & (left > jnp.maximum(UNMET * violation, search.NEARLY_FEASIBLE))
