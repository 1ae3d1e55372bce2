"""What to make of an x that grows without end.

So far out, any row is met to rounding, so that shows nothing. The problem is called unbounded only
if a feasible point was seen at an ordinary distance. If none was, restoration looks for one.
"""

import jax.numpy as jnp

from jax_sdprp.constraints import judge
from jax_sdprp.interior import barrier
from jax_sdprp.interior.base import Mode, Model, Setting, Solver, split
from jax_sdprp.result import Status
from jax_sdprp.vector import Vector, select

SEARCH_LEVEL = 1e-6  # of that restoration


def watch(setting: Setting, old: Solver, solver: Solver, model: Model) -> Solver:
    """After a step from the state `old`: note a feasible point, or act on a runaway."""
    n, bounds, eps, origin = model.x.size, setting.bounds, setting.eps, solver.origin
    x_sizes, row_sizes = split(origin.sizes.v, n)
    violation = jnp.abs(model.v - bounds.clip(model.v))[n:]
    terms = model.row_terms
    ordinary = jnp.all(jnp.abs(model.x) <= judge.ORDINARY * x_sizes)
    feasible = ordinary & jnp.all(violation <= judge.share(eps) * terms)
    feasible |= old.is_in(Mode.RESTORATION) & solver.is_in(Mode.BARRIER) & (old.restore_to == 0)
    feasible_f = jnp.where(feasible & jnp.isinf(solver.feasible_f), model.f, solver.feasible_f)
    solver = solver._replace(feasible_f=feasible_f)

    # The same two signs as in the bounded solver: x beyond its horizon, or f about to overflow.
    lower, upper = bounds.limits[:, :n]
    is_open = jnp.isinf(jnp.where(model.x > 0, upper, lower))
    far = (jnp.abs(model.x) * eps**2 > jnp.maximum(x_sizes, 1)) | (model.f < -(eps**-4))
    ran_away = jnp.any(far & is_open) & old.is_in(Mode.BARRIER)

    unbounded = judge.falls_without_end(
        feasible_f - model.f, Vector([model.x]), Vector([model.g]), eps
    )
    unbounded &= jnp.all(violation <= eps**0.5 * (terms + row_sizes))
    verdict = select(
        unbounded, solver.proposing(Status.UNBOUNDED), solver.proposing(Status.STALLED)
    )

    level, y = jnp.full_like(solver.level, SEARCH_LEVEL), jnp.zeros_like(solver.iterate.y)
    searching = barrier.centred(bounds, solver._replace(sizes=origin.sizes), origin.v, y, level).to(
        Mode.RESTORATION,
        resume_level=jnp.full_like(level, barrier.FIRST_LEVEL),
        restore_to=jnp.zeros_like(level),
        escapes=solver.escapes + 1,
    )
    has_to_search = jnp.isinf(feasible_f) & (solver.escapes == 0)
    return select(ran_away, select(has_to_search, searching, verdict), solver)
