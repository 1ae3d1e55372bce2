"""Derivatives of a constrained solution, and its covariance, from the KKT conditions.

The active rows are equalities, r = c - limit = 0. Then z = (x, λ) is a stationary point of

    f + λ·r + ρr²/2,  whose Hessian is  [H + ρJᵀJ, Jᵀ; J, 0].

So the rule for a bounded solution differentiates it. The last term changes no derivative, since r
stays 0. With a small ρ, it gives curvature to a variable that f has none for.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.compiling import gradients
from jax_sdprp.compiling.tracing import Trace
from jax_sdprp.constraints.reading import Rows, coarsest_eps
from jax_sdprp.derivatives import curvature, implicit, inverse
from jax_sdprp.problem.objective import Objective
from jax_sdprp.result import Result
from jax_sdprp.vector import PyTree, Vector, reduce


class Stationary(NamedTuple):
    """What the derivatives of a solution need, apart from the result."""

    gradient: Vector  # of the Lagrangian
    multipliers: Vector
    penalties: Vector  # that match each row to the objective


def differentiable(
    objective: Objective, rows: Rows, box: Box, result: Result, extras: Stationary
) -> Result:
    """The result, as a function of the params of f and of the rows, their limits, and the box."""
    gradient, multipliers, penalties = extras
    x, infinity = result.x, multipliers.full(jnp.inf)
    box = box.laid_out_like(x)
    stationary = dataclasses.replace(
        result,
        x=x.then(multipliers),
        grad=gradient.then(multipliers.full(0)),
        free=result.free.then(_active(rows, multipliers)),
        aux=(result.aux, result.grad, multipliers),
    )
    lagrangian = _lagrangian(objective, rows, x, multipliers, penalties)
    box = Box(box.lower.then(-infinity), box.upper.then(infinity))
    found = implicit.differentiable(lagrangian, None, box, stationary)
    (aux, g, multipliers), x = found.aux, Vector(found.x.leaves[: len(x.leaves)])
    multipliers = rows.packing.tree(multipliers)
    return dataclasses.replace(result, x=x, fun=found.fun, grad=g, aux=aux, multipliers=multipliers)


def _active(rows: Rows, multipliers: Vector) -> Vector:
    return (abs(multipliers) > 0) | (rows.limits.width() <= 0)


def _lagrangian(
    objective: Objective, rows: Rows, x: Vector, multipliers: Vector, penalties: Vector
) -> Objective:
    """The function above. Its aux is the objective's, that one's gradient, and the multipliers."""
    objective, rows = objective.live(), dataclasses.replace(rows, weighted=rows.weighted.live())
    active, count = _active(rows, multipliers), len(x.leaves)
    limit = (rows.limits.upper + multipliers.full(0)).where(multipliers > 0, rows.limits.lower)
    limit = limit.where(active)

    def function(_: Any, z: Vector) -> tuple[Array, PyTree, Vector]:
        x, multipliers = Vector(z.leaves[:count]), Vector(z.leaves[count:]).where(active)
        own, r = objective(x), (rows.values(x) - limit).where(active)
        g = own.gradient()
        # These are the multipliers, where r = 0. But in reverse mode, a cotangent for λ alone would
        # lie along the zero block of the Hessian, where the iterative solver cannot start.
        midway = multipliers + penalties * r * 0.5
        value = own.f + reduce(objective.dtype, [midway * r])[0]
        return (
            value,
            (own.aux, g, midway),
            (g + rows.pull_back(x, multipliers + penalties * r)).then(r),
        )

    trace = Trace(function, [], x.then(multipliers), floats=False)
    source = gradients.Source(trace.code, gradients.supplied) if trace.summary.has_rules else None
    eps = coarsest_eps(objective, rows)
    return Objective(trace.share(), objective.dtype, eps, mode=gradients.supplied, source=source)


def inverse_hessian(
    objective: Objective,
    rows: Rows,
    x: Vector,
    free: Vector,
    multipliers: Vector,
    success: Array,
) -> Vector:
    """Z(ZᵀHZ)⁻¹Zᵀ, where Z spans the motions that keep the active bounds and rows as they are."""
    lagrangian = _lagrangian(objective, rows, x, multipliers, multipliers.full(0))
    return curvature.differentiate_twice(
        _inverse, lagrangian, x, multipliers, free, _active(rows, multipliers), success
    )


def _inverse(
    lagrangian: Objective,
    x: Vector,
    multipliers: Vector,
    free: Vector,
    active: Vector,
    success: Array,
) -> Vector:
    z = x.then(multipliers)
    g = lagrangian(z).gradient()
    return inverse.on_free_set(
        lagrangian, z, g, free.then(active), success, len(multipliers.leaves)
    )
