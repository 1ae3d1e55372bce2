"""The objective's Hessian on the free set, and what to say if it has none."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_sdprp.compiling import cache, interpreter, keys, tracing
from jax_sdprp.compiling.buffers import own
from jax_sdprp.derivatives.matrix_free import Operator
from jax_sdprp.problem.objective import Objective
from jax_sdprp.vector import PyTree, Vector

MISSING = (
    "{} needs second derivatives of fun, and JAX cannot take them: fun goes through a custom_vjp, "
    "a callback or a loop that has only a first derivative. For a diffrax solve, pass "
    "adjoint=diffrax.DirectAdjoint() to diffeqsolve; otherwise give that part a custom_jvp. The "
    "reverse-mode derivative of result.fun needs only first derivatives."
)
_OPAQUE = (*keys.WITH_RULES, "pure_callback", "io_callback", "ffi_call")
_modes: weakref.WeakKeyDictionary[Any, str | None] = weakref.WeakKeyDictionary()  # by code


def differentiate_twice(
    function: Callable[..., PyTree], objective: Objective, *operands: PyTree
) -> PyTree:
    """`cache.call`, for a function that takes second derivatives of the objective at once."""
    operands = jax.tree.map(own, operands)
    if objective.source is None:
        return cache.call(function, objective, *operands)
    return tracing.call_afresh(lambda: function(objective.live(afresh=True), *operands))


def mode(objective: Objective, x: Vector) -> str | None:
    """Whether the gradient can be differentiated "forward", only in "reverse", or not at all."""

    def forward(x: Vector) -> Any:
        return jax.jvp(lambda x: objective(x).gradient(), (x,), (x,))

    def reverse(x: Vector) -> Any:
        return jax.vjp(lambda x: objective(x).gradient(), x)[1](x)

    def find() -> str | None:
        if isinstance(code, tracing.Code) and not interpreter.uses(code.jaxpr, _OPAQUE):
            return "forward"
        for product in (forward, reverse):
            try:
                traced = jax.make_jaxpr(product)(x)  # JAX would keep an objective passed here
            except Exception:  # libraries refuse a derivative in many ways
                continue
            if not interpreter.uses(traced.jaxpr, ["custom_lin"]):  # which fails only when run
                return product.__name__
        return None

    if (code := objective.traced.code) not in _modes:
        _modes[code] = find()
    return _modes[code]


def require(objective: Objective, x: Vector, purpose: str) -> None:
    if mode(objective, x) is None:
        raise TypeError(MISSING.format(purpose))


def hessian(objective: Objective, x: Vector) -> Operator:
    """v -> Hv at x."""

    def gradient(x: Vector) -> Vector:
        return objective(x).gradient()

    if mode(objective, x) == "forward":
        return jax.linearize(gradient, x)[1]
    _, pullback = jax.vjp(gradient, x)
    return lambda v: pullback(v)[0]  # H is symmetric


def reduced(operator: Operator, free: Vector) -> Operator:
    """The operator on the free set, and the identity elsewhere."""
    return lambda v: operator(v.where(free)).where(free, v)


def inward(x: Vector, below: Vector, above: Vector) -> Vector:
    """A step of an ulp off the active bounds.

    Curvature may be infinite on a bound, as for x^1.5 at 0. Just inside it is only huge, so it
    still vanishes when it is multiplied by the zero motion of an active variable.
    """
    ulp = x.ulp().at_least(x.full(1).ulp().ulp())
    return ulp.where(below, (-ulp).where(above))


def unavailable(tangent: Array) -> Array:
    """A tangent that raises an error if it is used, and only then."""
    return _unavailable.bind(jnp.asarray(tangent))


def _refuse(*_: Any) -> Any:
    raise TypeError(MISSING.format("Differentiating the solution"))


_unavailable = Primitive("second_derivative_unavailable")
_unavailable.def_abstract_eval(lambda kind: kind)
_unavailable.def_impl(_refuse)
mlir.register_lowering(_unavailable, _refuse)
batching.defvectorized(_unavailable)
ad.deflinear2(_unavailable, _refuse)  # JAX does not transpose a cotangent that is known to be zero
