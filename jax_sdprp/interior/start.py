"""The start: sizes from x0, a first point inside the bounds, and the first multipliers."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.interior import barrier, finish, search, sizes
from jax_sdprp.interior.base import (
    Bounds,
    Guess,
    Iterate,
    Mode,
    Model,
    Origin,
    Setting,
    Sizes,
    Solver,
)
from jax_sdprp.result import Status
from jax_sdprp.vector import select

PUSH = 1e-2  # how far inside its bounds the first point is, relative to the size or the width
FIRST_MULTIPLIER = 1.0  # of a bound, relative to the sizes


def blank(v: Array, y: Array) -> Solver:
    """Before any evaluation. y is not zero for a warm start."""
    one, count, no = jnp.ones((), v.dtype), jnp.int32(0), jnp.array(False)
    sides, ones = jnp.zeros((2, v.size), v.dtype), jnp.ones_like(v)
    unit = Sizes(ones, one, ones[: v.size - y.size])
    return Solver(
        mode=jnp.int32(Mode.START.value),
        iterate=Iterate(v, y, sides),
        sizes=unit,
        level=barrier.FIRST_LEVEL * one,
        solved=no,
        stagnant=no,
        short_steps=count,
        filter=search.empty_filter(one),
        shift=0 * one,
        restore_to=one,
        resume_level=one,
        guess=Guess(v, y, sides > 0, one, count, count, one),
        origin=Origin(v, unit),
        first_share=one,
        restarts=count,
        escapes=count,
        feasible_f=jnp.inf * one,
        proposal=jnp.int32(Status.RUNNING.value),
    )


def take_in(setting: Setting, solver: Solver, model: Model, is_warm: Array) -> Solver:
    """The modes START and ENTRY. If x0 is well inside its bounds, one evaluation serves both."""
    at_x0 = solver.is_in(Mode.START)
    solver = select(at_x0, _from_x0(setting.bounds, solver, model, is_warm), solver)
    evaluated = ~at_x0 | (jnp.all(solver.iterate.v[: model.x.size] == model.x) & ~is_warm)
    entering = solver.is_in(Mode.ENTRY) & evaluated & model.finite
    solver = select(entering, _enter(setting.bounds, solver, model), solver)
    return solver.stalled_if(~at_x0 & ~model.finite)


def _from_x0(bounds: Bounds, solver: Solver, model: Model, is_warm: Array) -> Solver:
    """Choose the first point inside the bounds. A warm start tries the finish before it."""
    taken, y = sizes.at_start(bounds, model), solver.iterate.y
    # A derivative may fail at one point alone, as a norm's does at 0.
    v = model.v + jnp.where(model.finite, 0, PUSH * displacement(taken.v))
    iterate = solver.iterate._replace(v=inside(bounds, v, taken.v), y=jnp.zeros_like(y))
    solver = solver.to(Mode.ENTRY, iterate=iterate, sizes=taken)
    return select(is_warm & model.finite, finish.from_warm_start(bounds, solver, model, y), solver)


def _enter(bounds: Bounds, solver: Solver, model: Model) -> Solver:
    """Begin the barrier method at that point, which has now been evaluated."""
    taken, n = sizes.at_entry(solver.sizes, bounds, model), model.x.size
    v = jnp.concatenate([solver.iterate.v[:n], inside(bounds, model.v, taken.v)[n:]])
    level = jnp.full_like(solver.level, barrier.FIRST_LEVEL)
    solver = barrier.centred(bounds, solver._replace(sizes=taken), v, solver.iterate.y, level)
    z = FIRST_MULTIPLIER * taken.f / jnp.maximum(bounds.gaps(v), taken.v[None])
    most = search.MOST_GROWTH * jnp.maximum(search.violation(solver, model.c, v), 1)
    return solver.to(
        Mode.BARRIER,
        iterate=solver.iterate._replace(z=jnp.where(bounds.present, z, 0)),
        filter=search.empty_filter(most),
        first_share=sizes.share_in_use(taken, bounds, model),
        origin=select(solver.restarts == 0, Origin(v, taken), solver.origin),
    )


def inside(bounds: Bounds, v: Array, size: Array) -> Array:
    lower, upper = bounds.limits
    margin = PUSH * jnp.minimum(size, upper - lower)
    return jnp.clip(jnp.where(jnp.isfinite(v), v, 0), lower + margin, upper - margin)


def displacement(size: Array) -> Array:
    """Up to each size, in irregular amounts that no symmetry of a problem will share."""
    return size * np.cos(1e3 * np.arange(1.0, size.size + 1) ** 2)
