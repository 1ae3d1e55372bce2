"""The filter line search of Wächter and Biegler (2006), whose equation numbers these are.

A trial is judged by its violation θ = Σ|c - s| and by its barrier objective φ, each relative to the
sizes. It must improve one of them, and must not be worse in both than any entry of the filter. Near
feasibility, along a good descent direction, φ must fall by Armijo's condition instead. That alone
is the test during restoration, where the violation is the objective.

If the first trial is rejected and has raised θ, the rows' curvature may be the cause. So the next
trials are second-order corrections, and only then does the step size halve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.interior import barrier
from jax_sdprp.interior.barrier import Subproblem
from jax_sdprp.interior.base import Filter, Model, Setting, Solver, largest
from jax_sdprp.loop import control

ENTRIES = 16  # of the filter. It is emptied for each barrier problem, and the oldest drops out
MOST_GROWTH = 10.0  # of the violation, over that at the start, or over 1
RADIUS = 10.0  # the longest step, relative to the sizes of x
CORRECTIONS, HALVINGS = 2, 20
RESTORING_HALVINGS = 38  # its sizes may be far too large
LESS_VIOLATION, LESS_OBJECTIVE, ARMIJO = 1e-5, 1e-8, 1e-8  # γ_θ, γ_φ and η_φ
NEARLY_FEASIBLE, FALL_POWER, VIOLATION_POWER = 1e-4, 2.3, 1.1  # θ_min, s_φ and s_θ
NOISE_ULPS = 10

Direction = tuple[Array, Array]  # dv and dy


class Trial(NamedTuple):
    dv: Array
    dy: Array
    step_size: Array
    accepted: Array
    by_armijo: Array  # whether that was its test, so that the filter does not grow
    violation: Array  # θ there
    number: Array  # of the trials so far, each of which evaluates the functions


def empty_filter(most: Array) -> Filter:
    return Filter(jnp.full((ENTRIES, 2), jnp.inf, most.dtype), most)


def violation(solver: Solver, c: Array, v: Array) -> Array:
    n = v.size - c.size
    return jnp.sum(jnp.abs(c - v[n:]) / solver.sizes.v[n:])


def search(
    setting: Setting,
    solver: Solver,
    model: Model,
    problem: Subproblem,
    newton_step: Direction,
    corrected: Callable[[Array], Direction],
    most_trials: Array,
) -> tuple[Trial, Filter]:
    """The last trial, and the filter after it. `corrected` gives the step for another residual."""
    bounds, v, n, restoring = setting.bounds, solver.iterate.v, model.x.size, problem.is_restoration

    def objective(v: Array, f: Array, c: Array) -> Array:
        squares = jnp.sum(((c - v[n:]) / solver.sizes.v[n:]) ** 2) / 2
        return jnp.where(restoring, squares, f / solver.sizes.f) + barrier.value(bounds, solver, v)

    def longest(dv: Array) -> Array:
        in_box = barrier.longest_step(bounds.gaps(v), bounds.change(dv), solver.level)
        return jnp.minimum(in_box, RADIUS / largest(jnp.abs(dv / solver.sizes.v)[:n]))

    theta, phi = violation(solver, model.c, v), objective(v, model.f, model.c)
    slope = (problem.descent + barrier.gradient(bounds, solver)) @ newton_step[0] / solver.sizes.f
    noise, first_size = NOISE_ULPS * setting.eps * (jnp.abs(phi) + 1), longest(newton_step[0])

    def judge(step_size: Array, new_theta: Array, new_phi: Array) -> tuple[Array, Array]:
        descends = step_size * jnp.abs(slope) ** FALL_POWER > theta**VIOLATION_POWER  # eq. 19
        by_armijo = restoring | ((slope < 0) & (theta <= NEARLY_FEASIBLE) & descends)
        armijo = new_phi <= phi + ARMIJO * step_size * slope + noise  # eq. 20
        improves = new_theta <= jnp.maximum(
            (1 - LESS_VIOLATION) * theta, model.c.size * setting.eps
        )
        improves |= new_phi <= phi - LESS_OBJECTIVE * theta + noise  # eq. 18
        thetas, phis = solver.filter.entries.T
        passes = (new_theta <= solver.filter.most) & jnp.all(
            (new_theta < thetas) | (new_phi < phis + noise)
        )
        return jnp.where(by_armijo, armijo, improves) & (passes | restoring), by_armijo

    def attempt(last: Trial, correcting: Array, halvings: Array, residual: Array) -> tuple:
        dv, dy = control.branch(correcting, lambda: corrected(residual), lambda: newton_step)
        step_size = longest(dv) * 0.5 ** halvings.astype(v.dtype)
        new_v = v + step_size * dv
        f, c = setting.values(new_v[:n])
        new_theta, new_phi = violation(solver, c, new_v), objective(new_v, f, c)
        accepted, by_armijo = judge(
            jnp.where(correcting, first_size, step_size), new_theta, new_phi
        )
        accepted &= jnp.isfinite(f + new_theta + new_phi)
        trial = Trial(dv, dy, step_size, accepted, by_armijo, new_theta, last.number + 1)

        correcting = (halvings == 0) & (trial.number <= CORRECTIONS) & ~restoring
        correcting &= (new_theta >= theta) & (new_theta > 0) & (new_theta < jnp.inf)
        halvings += (~correcting).astype(jnp.int32)
        again = halvings <= jnp.where(restoring, RESTORING_HALVINGS, HALVINGS)
        residual = step_size * residual + c - new_v[n:]  # eq. 27
        return (trial, correcting, halvings, residual), again & ~accepted & (
            trial.number < most_trials
        )

    no, zero = jnp.array(False), jnp.int32(0)
    none = Trial(*newton_step, jnp.zeros_like(theta), no, no, theta, zero)
    trial, *_ = control.repeat(attempt, none, no, zero, problem.residual, enter=most_trials > 0)

    entry = jnp.stack([(1 - LESS_VIOLATION) * theta, phi - LESS_OBJECTIVE * theta])  # eq. 22
    grown = jnp.concatenate([entry[None], solver.filter.entries[:-1]])
    entries = jnp.where(trial.by_armijo, solver.filter.entries, grown)
    return trial, solver.filter._replace(entries=entries)
