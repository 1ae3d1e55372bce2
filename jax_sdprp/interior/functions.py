"""The user's functions as the method needs them: on one flat array, with dense derivatives.

They are traced, and run, in the user's own precision. Only their results are widened to float64.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache
from jax_sdprp.compiling.tracing import Trace, Traced
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.derivatives import curvature
from jax_sdprp.interior.base import Model
from jax_sdprp.problem.objective import Objective
from jax_sdprp.sharding import typed_like, vary_like
from jax_sdprp.vector import PyTree, Vector, flatten, map_units, unflatten

WORKING_NUMBERS = 2**24  # about as many as the columns that are taken at once may hold together


class Evaluated(NamedTuple):
    """What a result reports of a point, in the user's dtypes."""

    x: Vector
    f: Array
    g: Vector
    aux: PyTree
    c: Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    objective: Objective
    rows: Rows | None
    derivatives: Traced  # (x, the objective's weight, y) -> `Evaluated`, J, H
    x64: bool = dataclasses.field(metadata={"static": True})  # the mode that they were traced in

    def values(self, x: Vector) -> tuple[Array, Array]:
        with jax.enable_x64(self.x64):
            f, c = self.objective(x).f, _rows_at(self.rows, x)
        return f.astype(jnp.float64), flatten(c, jnp.float64)

    def linearise(
        self, x: Vector, weight: Array, y: Array, inside: Vector
    ) -> tuple[Model, Evaluated]:
        """`inside` is the mask of the variables that are not on a bound."""
        dtype = self.objective.dtype
        inputs = vary_like((x, weight.astype(dtype), y.astype(dtype)))
        with jax.enable_x64(self.x64):
            at, jacobian, hessian = self.derivatives(inputs)
        x_wide, c, g = (flatten(part, jnp.float64) for part in (x, at.c, at.g))
        # Curvature may be infinite on a bound, as that of x^1.5 is at 0, and do no harm there.
        matters = flatten(inside, bool)
        hessian = jnp.where((matters[:, None] & matters[None]) | jnp.isfinite(hessian), hessian, 0)
        f, derivatives = at.f.astype(jnp.float64), (g, jacobian, hessian)
        finite = jnp.isfinite(sum(jnp.sum(0 * a.astype(f.dtype)) for a in (f, c, *derivatives)))
        g, jacobian, hessian = (
            jnp.where(jnp.isfinite(a), a, 0).astype(f.dtype) for a in derivatives
        )
        return Model(x_wide, f, c, g, jacobian, hessian, finite), at


def second_derivatives(objective: Objective, rows: Rows | None, x: Vector) -> str | None:
    """Whether all the functions have them "forward", or only in "reverse", or some have none."""
    parts = [objective] if rows is None else [objective, rows.weighted]
    modes = {curvature.mode(part.live(), x) for part in parts}
    return None if None in modes else "forward" if modes == {"forward"} else "reverse"


def trace_functions(objective: Objective, rows: Rows | None, x: Vector) -> Functions:
    """Call it outside any compiled program, which would have dropped their custom rules."""
    parts = [objective] if rows is None else [objective, rows.weighted]
    x = typed_like(x, objective, rows)
    params, count = [param for part in parts for param in part.params], len(objective.params)
    at_once = max(WORKING_NUMBERS // max(sum(part.cost for part in parts), 1), 1)

    def derivatives(params: list[Array], inputs: Any) -> PyTree:
        own, given = objective.with_params(params[:count]).live(afresh=True), rows
        if rows is not None:
            weighted = rows.weighted.with_params(params[count:]).live(afresh=True)
            given = dataclasses.replace(rows, weighted=weighted)
        forward = second_derivatives(objective, rows, x) == "forward"
        return _derivatives(own, given, forward, at_once, *inputs)

    def trace() -> tuple[Any, list[Any]]:
        kinds = [(), (0 if rows is None else rows.size,)]
        weights = typed_like(Vector(np.zeros(shape, objective.dtype) for shape in kinds), x)
        inputs = x, *weights.leaves
        traced = Trace(derivatives, params, inputs, floats=False).share()
        return traced.code, traced.params[len(params) :]

    x64 = jax.enable_x64.value
    if any(part.source is not None for part in parts):  # no key can vouch for a custom rule
        code, more = trace()
    else:
        code, more = cache.remember((trace_functions, x64, *(p.traced.code for p in parts)), trace)
    return Functions(objective, rows, Traced([*params, *more], code), x64)


def _rows_at(rows: Rows | None, x: Vector) -> Vector:
    return Vector([]) if rows is None else rows.values(x)


def _derivatives(
    objective: Objective,
    rows: Rows | None,
    forward: bool,
    at_once: int,
    like: Vector,
    weight: Array,
    y: Array,
) -> tuple[Evaluated, Array, Array]:
    """J, and the Hessian of weight·f + y·c, from one linearisation."""
    dtype = objective.dtype

    def first(flat: Array) -> tuple[tuple[Array, Array], Evaluated]:
        x = unflatten(flat, like)
        own = objective(x)
        g, c = own.gradient(), Vector([])
        slope = flatten(g, dtype) * weight
        if rows is not None:
            weighted = rows.weighted_by(unflatten(y, rows.zeros))(x)
            c, slope = weighted.aux, slope + flatten(weighted.gradient(), dtype)
        return (slope, flatten(c, dtype)), Evaluated(like, own.f, g, own.aux, c)

    x, columns = flatten(like, dtype), functools.partial(map_units, at_once=at_once)
    if forward:
        _, push, at = jax.linearize(first, x, has_aux=True)
        hessian, jacobian = columns(push, x)
        return at, jacobian.T, hessian
    _, pull, at = jax.vjp(first, x, has_aux=True)
    both = columns(lambda unit: pull(tuple(jnp.split(unit, [x.size])))[0], jnp.append(x, y))
    return at, both[x.size :], both[: x.size]
