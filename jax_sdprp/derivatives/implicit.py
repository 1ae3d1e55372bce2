"""Derivatives of the solution, from the optimality conditions and not from the iterations.

An active variable follows its bound. The free ones keep their gradient at zero:

    H_FF dx_F = -(H_FA dx_A + ∂g_F/∂θ dθ).
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_sdprp.box import Box, Point
from jax_sdprp.compiling import cache, products, tracing
from jax_sdprp.compiling.tracing import Traced
from jax_sdprp.derivatives import curvature
from jax_sdprp.derivatives.linear import nan_unless, solve_symmetric
from jax_sdprp.problem.objective import Objective
from jax_sdprp.result import Result
from jax_sdprp.sharding import full_like
from jax_sdprp.vector import PyTree, Vector


class _Solved(NamedTuple):
    point: Point
    free: Vector
    success: Array
    precondition: Traced | None


def differentiable(
    objective: Objective, precondition: Traced | None, box: Box, result: Result
) -> Result:
    """`result`, with x, fun, grad and aux as functions of the objective's params and the box.

    Call it outside any compiled program, which would have dropped the objective's custom rules.
    """
    if objective.source is None:
        return cache.call(_differentiable, objective, precondition, box, result)
    return _differentiable(objective.live(), precondition, box, result)


def _differentiable(
    objective: Objective, precondition: Traced | None, box: Box, result: Result
) -> Result:
    point = Point(result.x, result.fun, result.grad, result.aux)
    solved = jax.lax.stop_gradient(_Solved(point, result.free, result.success, precondition))
    x, f, g, aux = _with_rule(_solution, objective, box.laid_out_like(result.x), solved)
    return dataclasses.replace(result, x=x, fun=f, grad=g, aux=aux)


@jax.custom_jvp
def _solution(objective: Objective, box: Box, solved: _Solved) -> Point:
    # Under `vmap`, JAX needs an output to have lanes if its tangent has, and every tangent reads
    # every input. So every output seems to, through a choice that XLA removes.
    either = solved.success | (_total((objective, box), objective.dtype) > 0)
    return jax.tree.map(lambda leaf: jnp.where(either, leaf, leaf), solved.point)


def _with_rule(function: Callable[..., PyTree], *inputs: Any) -> PyTree:
    # In jax 0.10, differentiating a scan drops the custom rules inside it, so that a second
    # derivative would be silently wrong. A checkpoint keeps them. It gets a new function, because
    # JAX would remember the objective for as long as that lives.
    return jax.checkpoint(lambda *inputs: function(*inputs), prevent_cse=False)(*inputs)


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@products.full_precision()  # the user's custom rules may be traced here
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Point, Point]:
    objective, box, solved = primals
    point = _with_rule(_solution, *primals)  # this same rule gives the higher derivatives
    ok = solved.success

    # A failed lane may hold NaN. Selecting, on the way in and on the way out, keeps it from
    # reaching anything that the lane shares with others.
    d_objective, d_box = jax.tree.map(
        lambda t: jnp.where(ok, t, full_like(t, 0)) if _moves(t) else t, tangents[:2]
    )
    # A failed solve's NaN must depend on the inputs, or its own derivative would be zero.
    every_input = _one((objective, box), objective.dtype) * _total(tangents[:2], objective.dtype)

    def spread(like: Array) -> Array:
        return full_like(like, 0) + jnp.asarray(every_input).astype(like.dtype)

    def guard(tangent: Any) -> Any:
        return (
            jnp.where(ok, tangent, _undefined(spread(tangent), ok)) if _moves(tangent) else tangent
        )

    def refuse(like: Array) -> Any:
        if not jnp.issubdtype(like.dtype, jnp.inexact):
            return np.zeros(like.shape, jax.dtypes.float0)
        return curvature.unavailable(spread(like))

    x, g = _shielded(ok, (point.x, point.g))
    motion = _Motion.of(objective, box, solved, x, d_objective.params, d_box)
    if curvature.mode(objective, point.x) is not None:
        return point, jax.tree.map(guard, _linearise(motion, solved))
    d_point = jax.tree.map(refuse, point)
    with contextlib.suppress(ValueError, TypeError):  # a callback has no first derivative either
        d_point = d_point._replace(f=guard(_envelope(motion, g)))
    return point, d_point


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _inexact(tree: PyTree) -> list[Array]:
    leaves = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, SymbolicZero))
    return [leaf for leaf in leaves if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)]


def _total(tree: PyTree, dtype: Any) -> Array:
    sums = (jnp.sum(leaf).real.astype(dtype) for leaf in _inexact(tree))
    return sum(sums, jnp.zeros((), dtype))


def _shielded(ok: Array, values: PyTree) -> PyTree:
    """The values, with no derivative unless `ok`: the next derivative is of the rule itself."""
    return jax.tree.map(lambda value: jnp.where(ok, value, jax.lax.stop_gradient(value)), values)


@jax.custom_jvp
def _change(value: Array) -> Array:
    """value - stop_gradient(value), but zero even where the value is not finite."""
    return (value.real < value.real).astype(value.dtype)


@_change.defjvp
def _change_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_rule(_change, *primals), tangents[0]


def _one(inputs: PyTree, dtype: Any) -> Array:
    """1, and so is each of its derivatives, of any order, with respect to any of the inputs."""
    changes = _with_rule(lambda leaves: list(map(_change, leaves)), _inexact(inputs))
    return jnp.exp(_total(changes, dtype))


class _Motion(NamedTuple):
    """What moves at the solution x, while the free variables are held still."""

    objective: Objective
    x: Vector
    theta: dict[int, Array]  # the params that move, by position
    d_theta: dict[int, Array]
    dx_active: Vector | None

    @classmethod
    def of(
        cls,
        objective: Objective,
        box: Box,
        solved: _Solved,
        x: Vector,
        d_params: list[Any],
        d_box: Box,
    ) -> Self:
        below, above = box.sides(solved.point.x, solved.point.g, ~solved.free)
        inside = jax.lax.stop_gradient(box.move(x, curvature.inward(x, below, above)) - x)
        d_theta = {i: tangent for i, tangent in enumerate(d_params) if _moves(tangent)}
        dx_active = None
        if any(map(_moves, jax.tree.leaves(d_box))):
            d_lower, d_upper = (x.map(_dense, tangent) for tangent in d_box)
            dx_active = d_lower.where(below, d_upper.where(above))
        theta = _shielded(solved.success, {i: objective.params[i] for i in d_theta})
        return cls(objective, x + inside, theta, d_theta, dx_active)

    def at(self, theta: dict[int, Array]) -> Objective:
        return self.objective.with_params(
            [theta.get(i, p) for i, p in enumerate(self.objective.params)]
        )


def _linearise(motion: _Motion, solved: _Solved) -> Point:
    (objective, x, theta, d_theta, dx_active), free = motion, solved.free

    def evaluate(x: Vector, theta: dict[int, Array]) -> Point:
        evaluation = motion.at(theta)(x)
        return Point(x, evaluation.f, evaluation.gradient(), evaluation.aux)

    # The gradient of the free variables is zero, so holding them still already gives df.
    if dx_active is None:
        _, held = jax.jvp(lambda theta: evaluate(x, theta), (theta,), (d_theta,))
    else:
        _, held = jax.jvp(evaluate, (x, theta), (dx_active, d_theta))
    # Under `vmap`, each lane has its own copy of theta. The many products of the solve are not
    # differentiated, so they read the shared one.
    hessian, product = curvature.hessian(motion.at(theta), x), curvature.hessian(objective, x)
    # With custom rules, all this runs outside the cache. But the solve is compiled only once.
    dx_free = tracing.call_afresh(
        lambda b: solve_symmetric(
            hessian, product, free, b, solved.precondition, objective.dtype, objective.eps
        ),
        -held.g.where(free),
    )
    dx = dx_free.where(free, held.x)
    _, total = jax.jvp(evaluate, (x, theta), (dx, d_theta))
    return Point(dx, held.f, total.g.where(~free), total.aux)


def _envelope(motion: _Motion, g: Vector) -> Array:
    """df, from first derivatives in reverse mode alone."""
    slopes = jax.grad(lambda theta: motion.at(theta).traced(motion.x)[0])(motion.theta)
    terms = [slopes[i] * tangent for i, tangent in motion.d_theta.items()]
    terms += [] if motion.dx_active is None else (g * motion.dx_active).leaves
    dtype = motion.objective.dtype
    return sum((jnp.sum(term).real.astype(dtype) for term in terms), jnp.zeros((), dtype))


def _dense(leaf: Array, tangent: Any) -> Array:
    return full_like(leaf, 0) + tangent if _moves(tangent) else full_like(leaf, 0)


def _undefined(tangent: Array, ok: Array) -> Array:
    """The linear map of a failed solve: NaN, except that a zero cotangent stays zero.

    So a loss that masks its failed lanes has a finite gradient, and one that uses them has NaN.
    """

    def forward(_: Any, t: Array) -> Array:
        return t * nan_unless(ok, t.dtype)

    def backward(_: Any, t: Array) -> Array:
        return t * nan_unless(t == 0, t.dtype)

    return jax.lax.custom_linear_solve(lambda t: t, tangent, forward, backward)
