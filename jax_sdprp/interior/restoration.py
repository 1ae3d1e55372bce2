"""Restoration: when the line search fails at an infeasible point, minimise the violation alone.

It is the barrier method on ½ Σ ((c - s) / size)², with the objective left out. The gradient of that
is Jᵀy for y = (c - s) / size², so its Newton system is the usual one with δ = size².
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import judge
from jax_sdprp.interior import barrier, search
from jax_sdprp.interior.barrier import Subproblem
from jax_sdprp.interior.base import Bounds, Mode, Model, Setting, Solver, split
from jax_sdprp.vector import Vector

GAIN = 0.1  # it ends when the violation has fallen to this share
LEVEL_SHARE = 1e-2  # of the squared violation: a higher barrier would outweigh that
DAMPING = 1e-2  # times the level, as in a Levenberg-Marquardt step


def subproblem(solver: Solver, model: Model) -> Subproblem:
    y = (model.c - solver.iterate.v[model.x.size :]) * solver.sizes.penalties
    g, damping = jnp.zeros_like(model.g), jnp.full_like(model.f, DAMPING)
    return Subproblem(y, g, model.slope(g, y), jnp.zeros_like(y), damping, jnp.array(True))


def enter(bounds: Bounds, solver: Solver, model: Model) -> Solver:
    v, worst = solver.iterate.v, solver.worst_residual(model)
    level = jnp.clip(LEVEL_SHARE * worst**2, barrier.LEAST_LEVEL, solver.level)
    return barrier.centred(bounds, solver, v, subproblem(solver, model).y, level).to(
        Mode.RESTORATION,
        restore_to=GAIN * search.violation(solver, model.c, v),
        resume_level=solver.level,
    )


def leave(bounds: Bounds, solver: Solver) -> Solver:
    """Go back to the barrier method, which forgets its multipliers and takes its sizes again."""
    v, y, _ = solver.iterate
    solver = barrier.centred(bounds, solver, v, jnp.zeros_like(y), solver.resume_level)
    return solver.to(Mode.BARRIER, solved=jnp.array(True))


def is_least_violation(setting: Setting, solver: Solver, model: Model) -> Array:
    y, slopes = subproblem(solver, model).y, abs(model.jacobian)
    found = judge.Evidence.of_arrays(
        *split(setting.bounds.limits, model.x.size),
        x=model.x,
        slope=y @ model.jacobian,
        slope_terms=(abs(y) + model.row_terms * solver.sizes.penalties) @ slopes,
        pulls=abs(y) @ slopes,
        c=model.c,
        multipliers=y,
        row_terms=model.row_terms,
    )
    curvature = Vector([jnp.diagonal(model.hessian)])
    return judge.is_least_violation(found, curvature, judge.share(setting.eps), setting.eps)
