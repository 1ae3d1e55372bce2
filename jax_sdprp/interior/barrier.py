"""The barrier problem: its error, its parameter, its Newton equations and its multipliers.

    minimise f(x) - μ Σ log(gap)  subject to  c(x) - s = 0

Restoration solves the same kind of problem, with another objective and no equality. So what is here
takes that objective as a `Subproblem`. Equation numbers are Wächter and Biegler's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.interior import newton
from jax_sdprp.interior.base import INWARD, Bounds, Iterate, Mode, Model, Setting, Solver, largest
from jax_sdprp.interior.newton import Equations

FIRST_LEVEL, LEAST_LEVEL = 0.02, 1e-14  # of μ, over the size of f
SOLVED = 10.0  # a barrier problem is solved when its error is this many times the level
FALL, POWER = 0.2, 1.5  # the next level is the smaller of that share, and that power (eq. 7)
LARGE_MULTIPLIERS = 1e-2  # this share of |Jᵀ||y| loosens the test, as s_d does in eq. 5
DAMPING = 1e-3  # times the level, on the diagonal: for directions in which nothing has curvature
LEAST_DAMPING = 1e-14
ONE_SIDED = 1e-4  # κ_d of their section 3.7
KEPT = 0.99  # a step goes at most this share of the way to a bound; 1 - level, if that is more
SPREAD = 1e10  # the most by which z may differ from μ / gap (eq. 16)


class Subproblem(NamedTuple):
    y: Array
    g: Array  # of the objective, in x
    descent: Array  # its whole gradient in v
    residual: Array  # of the equality
    damping: Array
    is_restoration: Array


def subproblem(solver: Solver, model: Model) -> Subproblem:
    n, (v, y, _) = model.x.size, solver.iterate
    return Subproblem(
        y=y,
        g=model.g,
        descent=jnp.concatenate([model.g, jnp.zeros_like(y)]),
        residual=model.c - v[n:],
        damping=jnp.full_like(model.f, DAMPING),
        is_restoration=jnp.array(False),
    )


def with_next_level(setting: Setting, solver: Solver, model: Model, problem: Subproblem) -> Solver:
    """Lower the barrier parameter, if the problem with this one is solved."""
    # Restoration's errors are small in proportion to the violation, so rounding is no floor there.
    enough = jnp.maximum(
        SOLVED * solver.level, jnp.where(problem.is_restoration, 0, 4 * setting.eps)
    )
    solved = (_error(setting.bounds, solver, model, problem) <= enough) | solver.stagnant
    lower = jnp.maximum(jnp.minimum(FALL * solver.level, solver.level**POWER), LEAST_LEVEL)
    return solver._replace(level=jnp.where(solved, lower, solver.level), solved=solved)


def _error(bounds: Bounds, solver: Solver, model: Model, problem: Subproblem) -> Array:
    """The largest error in the barrier problem's KKT conditions, relative to the sizes (eq. 5)."""
    (v, _, z), (sizes, f_size, _), y = solver.iterate, solver.sizes, problem.y
    dual = model.slope(problem.g, y) - jnp.sum(INWARD * z, 0)
    pulls = jnp.concatenate([jnp.abs(y) @ jnp.abs(model.jacobian), jnp.abs(y)])
    dual = jnp.abs(dual) * sizes / (f_size + LARGE_MULTIPLIERS * sizes * pulls)
    errors = (
        jnp.where(bounds.fixed, 0, dual),
        jnp.abs(problem.residual) / sizes[model.x.size :],
        jnp.where(bounds.present, jnp.abs(z * bounds.gaps(v) / f_size - solver.level), 0),
    )
    return jnp.max(jnp.stack(list(map(largest, errors))))


def _linear_terms(bounds: Bounds, solver: Solver) -> Array:
    """Their coefficients, which stop the barrier from pushing a variable away for ever.

    The violation is flat in many directions, so restoration cancels the whole push of a far bound.
    """
    sizes = solver.sizes.v[None]
    cancelling = 1 / jnp.maximum(bounds.gaps(solver.iterate.v), sizes)
    return jnp.where(solver.is_in(Mode.RESTORATION), cancelling, ONE_SIDED / sizes)


def value(bounds: Bounds, solver: Solver, v: Array) -> Array:
    """The barrier's terms at v, over the size of f."""
    logs = jnp.where(bounds.present, jnp.log(bounds.gaps(v) / solver.sizes.v[None]), 0)
    linear = _linear_terms(bounds, solver) * bounds.change(v - solver.iterate.v)
    return solver.level * jnp.sum(linear - logs)


def gradient(bounds: Bounds, solver: Solver) -> Array:
    """Of the barrier's terms, at the iterate."""
    slopes = _linear_terms(bounds, solver) - 1 / bounds.gaps(solver.iterate.v)
    return solver.barrier * jnp.sum(jnp.where(bounds.present, INWARD * slopes, 0), 0)


def equations(bounds: Bounds, solver: Solver, model: Model, problem: Subproblem) -> Equations:
    """The primal-dual equations, with dz eliminated (eq. 11)."""
    (v, _, z), (sizes, f_size, _) = solver.iterate, solver.sizes
    damping = (LEAST_DAMPING + problem.damping * solver.level) * f_size / sizes**2
    diagonal = jnp.sum(z / bounds.gaps(v), 0) + damping
    delta = newton.regularisation(model, diagonal, bounds.fixed, solver.sizes)
    return Equations(
        diagonal=diagonal,
        held=bounds.fixed,
        slope=model.slope(problem.g, problem.y) + gradient(bounds, solver),
        residual=problem.residual,
        delta=jnp.where(problem.is_restoration, 1 / solver.sizes.penalties, delta),
        is_penalty=problem.is_restoration,
    )


def longest_step(values: Array, changes: Array, level: Array) -> Array:
    """The largest step size up to 1 that leaves the values positive, by eq. 15's margin."""
    return 1 / jnp.maximum(largest(-changes / values) / jnp.maximum(KEPT, 1 - level), 1)


def after_step(bounds: Bounds, solver: Solver, dv: Array, v: Array, y: Array) -> Iterate:
    """The iterate at v, which lies along dv. The bounds' multipliers have their own step size."""
    old, z, mu = solver.iterate.v, solver.iterate.z, solver.barrier
    dz = jnp.where(bounds.present, (mu - z * bounds.change(dv)) / bounds.gaps(old) - z, 0)  # eq. 12
    z += dz * longest_step(jnp.where(bounds.present, z, 1), dz, solver.level)
    middle = central(bounds, v, mu)
    return Iterate(v, y, jnp.clip(z, middle / SPREAD, middle * SPREAD))


def central(bounds: Bounds, v: Array, mu: Array) -> Array:
    """The bounds' multipliers on the central path."""
    return jnp.where(bounds.present, mu / bounds.gaps(v), 0)


def centred(bounds: Bounds, solver: Solver, v: Array, y: Array, level: Array) -> Solver:
    """Begin a new barrier problem at v, with nothing remembered of the last."""
    return solver._replace(
        iterate=Iterate(v, y, central(bounds, v, level * solver.sizes.f)),
        level=level,
        solved=jnp.array(False),
        stagnant=jnp.array(False),
        short_steps=jnp.zeros_like(solver.short_steps),
        filter=solver.filter._replace(entries=jnp.full_like(solver.filter.entries, jnp.inf)),
        shift=jnp.zeros_like(solver.shift),
    )
