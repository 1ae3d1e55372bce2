"""Derivatives of the solution, from the optimality conditions and not from the iterations.

An active variable follows its bound. The free ones keep their gradient at zero:

    H_FF dx_F = -(H_FA dx_A + ∂g_F/∂θ dθ).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_sdprp.box import Box, Point
from jax_sdprp.linear import nan_unless, solve_symmetric
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.traced import Traced
from jax_sdprp.result import Result
from jax_sdprp.vector import Vector, full_like


class _Solved(NamedTuple):
    point: Point
    tol: Array
    success: Array
    precondition: Traced | None


def differentiable(problem: Problem, start: Start, result: Result) -> Result:
    """`result`, with x, fun, grad and aux as functions of the objective's params and the box."""
    box, tol = start.box.laid_out_like(Vector(result.x)), start.tolerance(result.fun.dtype)
    point = Point(Vector(result.x), result.fun, Vector(result.grad), result.aux)
    solved = jax.lax.stop_gradient(_Solved(point, tol, result.success, problem.precondition))
    x, f, g, aux = _attach(problem.objective, box, solved)
    return dataclasses.replace(result, x=x.tree, fun=f, grad=g.tree, aux=aux)


@jax.custom_jvp
def _solution(objective: Objective, box: Box, solved: _Solved) -> Point:
    return solved.point


# In jax 0.10, differentiating a scan drops the custom rules inside it, so that a second derivative
# would be silently wrong. A checkpoint keeps them.
_attach = jax.checkpoint(_solution, prevent_cse=False)


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    objective, box, solved = primals
    point = _attach(*primals)  # through this same rule, which gives the higher derivatives
    ok = solved.success

    # A failed lane may hold NaN. Selecting, on the way in and on the way out, keeps it from
    # reaching anything that the lane shares with others.
    inputs = [t for t in jax.tree.leaves(tangents[:2]) if _moves(t)]
    d_objective, d_box = jax.tree.map(
        lambda t: jnp.where(ok, t, full_like(t, 0)) if _moves(t) else t, tangents[:2]
    )
    d_point = _linearise(objective, box, solved, point, d_objective.params, d_box)
    every_input = sum(jnp.sum(t).real.astype(objective.dtype) for t in inputs)

    def guard(tangent: Any) -> Any:
        if not _moves(tangent):
            return tangent
        failure = full_like(tangent, 0) + jnp.asarray(every_input).astype(tangent.dtype)
        return jnp.where(ok, tangent, _undefined(failure, ok))

    return point, jax.tree.map(guard, d_point)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _linearise(
    objective: Objective, box: Box, solved: _Solved, point: Point, d_params: list[Any], d_box: Box
) -> Point:
    below, above = jax.lax.stop_gradient(box.active(solved.point.x, solved.point.g, solved.tol))
    free = ~(below | above)
    x = point.x + jax.lax.stop_gradient(_inward(point.x, box, below, above))
    moving = [i for i, tangent in enumerate(d_params) if _moves(tangent)]
    theta, d_theta = [objective.params[i] for i in moving], [d_params[i] for i in moving]

    def evaluate(x: Vector, theta: list[Array]) -> Point:
        changed = dict(zip(moving, theta, strict=True))
        params = [changed.get(i, param) for i, param in enumerate(objective.params)]
        evaluation = objective.with_params(params)(x)
        return Point(x, evaluation.f, evaluation.gradient(), evaluation.aux)

    # With the free variables held still. Their gradient is zero, so this is already df.
    if any(map(_moves, jax.tree.leaves(d_box))):
        d_lower, d_upper = (x.map(_dense, tangent) for tangent in d_box)
        dx_active = d_lower.where(below, d_upper.where(above))
        _, held = jax.jvp(evaluate, (x, theta), (dx_active, d_theta))
    else:
        _, held = jax.jvp(lambda theta: evaluate(x, theta), (theta,), (d_theta,))

    _, hessian = jax.linearize(lambda x: evaluate(x, theta).g, x)

    def reduced(operator: Any) -> Any:
        return lambda v: operator(v.where(free)).where(free, v)

    dx_free = solve_symmetric(
        reduced(hessian),
        -held.g.where(free),
        reduced(solved.precondition or (lambda v: v)),
        objective.dtype,
        objective.eps,
    )
    dx = dx_free.where(free, held.x)
    _, total = jax.jvp(evaluate, (x, theta), (dx, d_theta))
    return Point(dx, held.f, total.g.where(~free), total.aux)


def _dense(leaf: Array, tangent: Any) -> Array:
    return full_like(leaf, 0) + tangent if _moves(tangent) else full_like(leaf, 0)


def _inward(x: Vector, box: Box, below: Vector, above: Vector) -> Vector:
    """A step of an ulp off the active bounds.

    Curvature may be infinite on a bound, as for x^1.5 at 0. Just inside it is only huge, so it
    still vanishes when it is multiplied by the zero motion of an active variable.
    """
    ulp = x.ulp().map(jnp.maximum, x.full(1).ulp().ulp())
    return box.move(x, ulp.where(below, (-ulp).where(above))) - x


def _undefined(tangent: Array, ok: Array) -> Array:
    """The linear map of a failed solve: NaN, except that a zero cotangent stays zero.

    So a loss that masks its failed lanes has a finite gradient, and one that uses them has NaN.
    """

    def forward(_: Any, t: Array) -> Array:
        return t * nan_unless(ok, t.dtype)

    def backward(_: Any, t: Array) -> Array:
        return t * nan_unless(t == 0, t.dtype)

    return jax.lax.custom_linear_solve(lambda t: t, tangent, forward, backward)
