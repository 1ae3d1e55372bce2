"""The value and the gradient as one jaxpr. That is all that a solve runs, and all that it keys.

1. Differentiate the trace of the value: in reverse mode, or failing that in forward mode.
2. Remember the outcome under the value's key, for as long as the bodies that hold its rules last.
3. Run the value's equations at each trial, and the gradient's only if the method asks for it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling import cache, interpreter, keys
from jax_sdprp.compiling.tracing import Code, Trace, Traced
from jax_sdprp.vector import PyTree, Vector, map_units

COLUMNS = 64  # derivatives are taken at once in forward mode, which bounds the memory

# A mode takes x, and a function of it that gives (f, aux, the supplied gradient or None). It gives
# f, aux, and a function that returns the gradient.
Parts = tuple[Array, PyTree, Callable[[], Vector]]
Mode = Callable[[Any, Vector], Parts]


def reverse(function: Any, x: Vector) -> Parts:
    f, pullback, aux = jax.vjp(lambda x: function(x)[:2], x, has_aux=True)
    return f, aux, lambda: pullback(jnp.ones_like(f))[0]


def forward(function: Any, x: Vector) -> Parts:
    """For a function that has no reverse mode, such as a `while_loop`: a pass for each variable."""

    def slopes(index: int, at: Array) -> Array:
        def value(leaf: Array) -> Array:
            return function(Vector([*x.leaves[:index], leaf, *x.leaves[index + 1 :]]))[0]

        def along(unit: Array) -> Array:
            return jax.jvp(value, (at,), (unit,))[1].astype(at.dtype)

        return map_units(along, at, COLUMNS).reshape(at.shape)

    f, aux, _ = function(x)
    return f, aux, lambda: Vector(map(slopes, range(len(x.leaves)), x.leaves))


def supplied(function: Any, x: Vector) -> Parts:
    f, aux, g = function(x)
    return f, aux, lambda: g


def recorded(traced: Traced, x: Vector) -> Parts:
    """For a trace of `_value_then_gradient`. It is cut where f and aux are known."""
    code, steps, outputs = traced.code, traced.code.jaxpr.eqns, traced.code.jaxpr.outvars
    count = len(outputs) - len(x.leaves)
    ends = {id(variable): i + 1 for i, step in enumerate(steps) for variable in step.outvars}
    cut = max(ends.get(id(output), 0) for output in outputs[:count])
    known = dict(zip(code.jaxpr.invars, code.inputs(traced.params, x), strict=True))
    first = interpreter.run(steps[:cut], outputs[:count], known, traced.bind)
    f, aux, _ = jax.tree.unflatten(code.structure, [*first, *x.leaves])
    rest = steps[cut:], outputs[count:]
    return f, aux, lambda: Vector(interpreter.run(*rest, dict(known), traced.bind))


def recorded_in_stages(
    traced: Traced, x: Vector, late: int
) -> tuple[PyTree, Callable[[Vector], Vector]]:
    """The aux of such a trace; and its gradient, as a function of its first `late` params.

    The aux must not depend on those.
    """
    code, outputs, count = traced.code, traced.code.jaxpr.outvars, len(x.leaves)
    known = dict(zip(code.jaxpr.invars, code.inputs(traced.params, x), strict=True))
    first, rest = interpreter.partition(code.jaxpr.eqns, code.jaxpr.invars[:late])
    aux = interpreter.run(first, outputs[1 : len(outputs) - count], known, traced.bind)

    def gradient(params: Vector) -> Vector:
        given = known | dict(zip(code.jaxpr.invars[:late], params.leaves, strict=True))
        return Vector(interpreter.run(rest, outputs[len(outputs) - count :], given, traced.bind))

    return jax.tree.unflatten(code.structure.children()[1], aux), gradient


def _value_then_gradient(mode: Mode, function: Any, params: list[Array], x: Vector) -> PyTree:
    f, aux, gradient = mode(functools.partial(function, params), x)
    return f, aux, gradient()


class Source(NamedTuple):
    """An objective with its custom rules, which second derivatives need. It is never cached."""

    code: Code  # a live trace, which reads the first of the objective's params
    mode: Mode  # how that gives the gradient
    function: Any = None  # what was traced, if its rules close over values that it computes


def differentiate(function: Any, value: Trace, data: list[Any], x: Vector) -> tuple[Traced, Source]:
    """x -> (f, aux, gradient) with the cache's code. `value` is a trace of `function(data, x)`."""

    def from_trace() -> tuple[Code, list[Any], Mode] | None:
        """The code, its further params and the mode; None if the trace does not suffice."""
        for mode in (reverse, forward):
            both = functools.partial(_value_then_gradient, mode, value.code)
            try:
                trace = Trace(both, value.params, x, floats=False)
            except Exception:  # libraries refuse a derivative in many ways; see below
                continue
            more = [*trace.params[len(value.params) :], *trace.summary.arrays]
            if any(isinstance(array, jax.core.Tracer) for array in more):
                return None
            traced = trace.share(interpreter.cost(value.code.jaxpr))
            return traced.code, traced.params[len(value.params) :], mode
        return None

    # JAX fixes a body's rules and arrays when it traces it. Those at the top level are always new.
    holders = [body for holder in value.summary.holders if (body := holder())]
    key = keys.Key(differentiate, value.key, jax.enable_x64.value)
    if found := cache.remember(key, from_trace, holders):
        code, more, mode = found
        return Traced([*value.params, *more], code), Source(value.code, mode)
    # A rule that closes over a traced value works only while the function runs. And if there is no
    # gradient at all, this raises what `jax.grad` would.
    trace = Trace(functools.partial(_value_then_gradient, reverse, function), data, x)
    source = Source(trace.code, supplied, lambda params, x, _: function(params[: len(data)], x))
    return trace.share(interpreter.cost(value.code.jaxpr)), source
