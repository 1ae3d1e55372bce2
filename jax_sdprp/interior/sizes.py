"""A size for each variable, for each row and for f, which take the units out of every test.

Those of x come first. A row's is |J|·size(x) plus its violation, and that of f is the largest
|g|·size(x). They are taken again when the barrier parameter falls, and when x has outgrown them.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.interior.base import Bounds, Mode, Model, Sizes, Solver, largest, positive_or, split
from jax_sdprp.vector import select

LEAST_SHARE = 1e-2  # of the size that the problem suggests, for a variable that starts tiny
CURVATURE_SHARE = 0.1  # of |H|·size², that the first size of f is at least
SHRINK = 0.3  # the most that a variable's size falls at once
ROW_SHRINK = 0.03  # and a row's or f's, which may be flat only for the moment
OUTGROWN = 10.0  # a variable so many times its size has outgrown it
NEARLY_MET = 0.1  # but it may only be running away, unless the relative violation is below this


def at_start(bounds: Bounds, model: Model) -> Sizes:
    """|x|, unless that is zero, or is tiny for the rows, the box and the curvature."""
    n, slopes, own = model.x.size, jnp.abs(model.jacobian), jnp.abs(model.x)
    lower, upper = bounds.limits[:, :n]
    by_box = jnp.maximum(positive_or(jnp.abs(lower), 0), positive_or(jnp.abs(upper), 0))
    by_box = jnp.where(jnp.isfinite(upper - lower), by_box, jnp.inf)
    suggested = jnp.minimum(_suggested(bounds, model, own), positive_or(by_box, jnp.inf))
    size = jnp.maximum(own, LEAST_SHARE * positive_or(suggested, 0))
    size = jnp.where(own > 0, size, positive_or(suggested, 1))

    # A row that is far from its limit needs its variables to grow by so many times.
    growth = _violation(bounds, model) / positive_or(slopes @ size, jnp.inf)
    size *= jnp.maximum(largest(jnp.where(slopes > 0, growth[:, None], 0), 0) / OUTGROWN, 1)
    return _from(jnp.minimum(size, positive_or(by_box, jnp.inf)), bounds, model)


def _suggested(bounds: Bounds, model: Model, size: Array) -> Array:
    """The least change that would matter to some row, or that would overshoot a minimum of f."""
    slopes, limits = jnp.abs(model.jacobian), bounds.limits[:, model.x.size :]
    reach = slopes @ size + positive_or(jnp.min(jnp.abs(limits - model.c[None]), 0), 0)
    by_rows = 1 / largest(slopes / positive_or(reach, jnp.inf)[:, None], 0)
    pull = jnp.abs(model.g) + jnp.abs(model.hessian) @ size
    by_curvature = positive_or(pull / positive_or(jnp.abs(jnp.diagonal(model.hessian)), 0), jnp.inf)
    return jnp.minimum(by_rows, by_curvature)


def at_entry(old: Sizes, bounds: Bounds, model: Model) -> Sizes:
    """At the first point inside the bounds, where the Hessian is still the objective's own."""
    x_sizes = jnp.maximum(jnp.abs(model.x), old.v[: model.x.size])
    # The start may be at the objective's own minimum, as controls of zero are.
    curvature = CURVATURE_SHARE * jnp.abs(jnp.diagonal(model.hessian)) * x_sizes
    slopes = jnp.maximum(jnp.abs(model.g), curvature)
    return _from(x_sizes, bounds, model._replace(g=slopes))


def updated(solver: Solver, bounds: Bounds, model: Model) -> tuple[Sizes, Array]:
    """The sizes for this iteration, and whether they were taken again. If not, x's only grow."""
    old, own, n = solver.sizes, jnp.abs(model.x), model.x.size
    x_sizes, row_sizes = split(old.v, n)
    grown = old._replace(v=jnp.concatenate([jnp.maximum(own, x_sizes), row_sizes]))

    new = _from(jnp.maximum(own, jnp.where(solver.solved, SHRINK, 1) * x_sizes), bounds, model)
    least_f = jnp.where(solver.solved, ROW_SHRINK, 1) * old.f
    new = new._replace(v=jnp.maximum(new.v, ROW_SHRINK * old.v), f=jnp.maximum(new.f, least_f))

    outgrown = jnp.any(own > OUTGROWN * old.x_then) | (
        largest(abs(model.g) * own) > OUTGROWN * old.f
    )
    outgrown &= solver.worst_residual(model) < NEARLY_MET
    again = solver.is_in(Mode.BARRIER) & (solver.solved | outgrown)
    return select(again, new, grown), again


def share_in_use(sizes: Sizes, bounds: Bounds, model: Model) -> Array:
    """The largest share of its size that any row would have, by x as it is."""
    terms = jnp.abs(model.jacobian) @ jnp.abs(model.x) + _violation(bounds, model)
    return largest(terms / sizes.v[model.x.size :])


def _from(x_sizes: Array, bounds: Bounds, model: Model) -> Sizes:
    rows = jnp.abs(model.jacobian) @ x_sizes + _violation(bounds, model)
    rows = positive_or(rows, positive_or(jnp.abs(model.c), 1))
    gains = jnp.where(bounds.fixed[: model.x.size], 0, jnp.abs(model.g) * x_sizes)
    return Sizes(jnp.concatenate([x_sizes, rows]), positive_or(largest(gains), 1), x_sizes)


def _violation(bounds: Bounds, model: Model) -> Array:
    return positive_or(jnp.abs(model.v - bounds.clip(model.v))[model.x.size :], 0)
