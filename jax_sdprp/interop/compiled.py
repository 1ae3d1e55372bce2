"""A solve whose objective is written with JAX, compiled whole.

SciPy's users change globals and arrays between calls, often in place. So the objective is traced
at every call, and the trace, not the function, decides whether a compiled solve can be reused.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.interop.arguments import Callback, Options, Region
from jax_sdprp.interop.calls import Calls
from jax_sdprp.interop.fingerprint import fingerprint
from jax_sdprp.interop.outcome import Outcome
from jax_sdprp.interop.x64 import detached
from jax_sdprp.problem.traced import trace
from jax_sdprp.result import Status
from jax_sdprp.solve import minimize
from jax_sdprp.stepping import init, step
from jax_sdprp.vector import Vector

# What code that works on numbers raises on meeting a tracer. JAX's own errors derive from these.
_UNTRACEABLE = (
    TypeError,
    ValueError,
    IndexError,
    AttributeError,
    AssertionError,
    NotImplementedError,
)


@dataclasses.dataclass(unsafe_hash=True)
class Trace:
    """`(x, data) -> (f, g)`. Equal traces share a compiled solve, and the first is its key."""

    key: Hashable
    traced: Any = dataclasses.field(compare=False)  # None once it has been used

    def __call__(self, x: Array, data: list[Array]) -> tuple[Array, Array]:
        return dataclasses.replace(self.traced, params=data)(Vector(x))


def capture(calls: Calls, x0: np.ndarray) -> tuple[Trace, list[Array]] | None:
    """The user's functions and the data that they read, or None if JAX cannot trace them."""
    # Floats among the args are data if they can be, so that a sweep over one compiles once.
    floats = {i: arg for i, arg in enumerate(calls.args) if isinstance(arg, float)}

    def value_and_grad(numbers: list[Array], point: Vector) -> tuple[Array, Array]:
        x, replaced = point.tree, dict(zip(floats, numbers, strict=False))
        args = [replaced.get(i, arg) for i, arg in enumerate(calls.args)]
        if calls.paired:
            f, g = calls.fun(x, *args)[:2]
        elif calls.jac is not None:
            f, g = calls.fun(x, *args), calls.jac(x, *args)
        else:
            f, g = jax.value_and_grad(lambda x: jnp.reshape(calls.fun(x, *args), ()))(x)
        return jnp.reshape(f, ()), jnp.reshape(jnp.asarray(g), x.shape)

    for numbers in [[*map(jnp.asarray, floats.values())], []] if floats else [[]]:
        try:
            traced, _ = trace(value_and_grad, numbers, Vector(x0))
        except _UNTRACEABLE:
            continue
        traced = dataclasses.replace(traced, jaxpr=detached(traced.jaxpr))
        return Trace(fingerprint(traced.jaxpr.jaxpr), traced), list(map(detached, traced.params))
    return None


def solve(
    traced: tuple[Trace, list[Array]],
    spent: int,
    region: Region,
    options: Options,
    callback: Callback | None,
) -> Outcome:
    """Solve, after `spent` evaluations on the host."""
    fun, data = traced
    problem: dict[str, Any] = {"args": (data,), "method": options.method, "value_and_grad": True}
    limits: dict[str, Any] = {
        "lower": region.lower,
        "upper": region.upper,
        "tol": options.gtol,
        "max_steps": options.maxiter,
        "max_evals": options.maxfun - spent,
    }
    stopped = False
    try:
        if callback is None:
            result = minimize(fun, region.x0, **problem, **limits)
        else:
            state = init(fun, region.x0, **problem, **limits)
            while not stopped and int(state.status) == Status.RUNNING:
                nit, state = int(state.nit), step(fun, state, **problem)
                stopped = int(state.nit) > nit and callback(
                    np.asarray(state.x), float(state.point.f)
                )
            result = state.result
    finally:
        fun.traced = None  # a key must not keep the user's arrays alive
    return Outcome(
        np.asarray(result.x),
        float(result.fun),
        np.asarray(result.grad),
        Status.RUNNING if stopped else Status(int(result.status)),
        int(result.nit),
        int(result.nfev) + spent,
        int(result.njev),
    )
