"""Reading a jaxpr, and running it again. Loops and branches are run whole, as JAX traced them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.extend
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

WHILE_TRIPS = 10  # a guess, for the cost of a loop whose length is not known

Bind = Callable[[Any, list[Any]], list[Any]]  # an equation and its inputs -> its outputs


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    yield from jaxpr.eqns
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from equations(inner)


def uses(jaxpr: Any, names: Any) -> bool:
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def cost(jaxpr: Any) -> int:
    """Roughly how many numbers a run touches."""
    total = 0
    for equation in jaxpr.eqns:
        trips = WHILE_TRIPS if equation.primitive.name == "while" else 1
        inner = sum(map(cost, jax.extend.core.jaxprs_in_params(equation.params)))
        shapes = [getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars)]
        largest = max(map(math.prod, shapes), default=0)
        total += inner * equation.params.get("length", trips) or largest
    return total


def partition(steps: Sequence[Any], variables: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The equations that do not depend on these variables, and those that do."""
    tainted, independent, dependent = set(map(id, variables)), [], []
    for equation in steps:
        if tainted.isdisjoint(map(id, equation.invars)):
            independent.append(equation)
        else:
            dependent.append(equation)
            tainted.update(map(id, equation.outvars))
    return independent, dependent


def rewritten(
    body: Any,
    inner: Callable[[Any], Any],
    change: Callable[[Any], Any],
    constant: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """A copy of a jaxpr, open or closed.

    `inner` maps the jaxprs that each equation holds, and `change` then maps the equation.
    """

    def parameter(value: Any) -> Any:
        if type(value) is tuple or hasattr(value, "_make"):  # of branches, for example
            return getattr(value, "_make", tuple)(map(parameter, value))
        return inner(value) if isinstance(value, ClosedJaxpr | Jaxpr) else value

    def step(equation: Any) -> Any:
        params = {name: parameter(value) for name, value in equation.params.items()}
        return change(equation.replace(params=params))

    jaxpr = getattr(body, "jaxpr", body)
    copy = jaxpr.replace(eqns=list(map(step, jaxpr.eqns)))
    return type(body)(copy, list(map(constant, body.consts))) if hasattr(body, "consts") else copy


def bind(equation: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of one equation."""
    primitive, origin = equation.primitive, equation.source_info
    scope = source_info_util.current_name_stack() + origin.name_stack
    with source_info_util.user_context(origin.traceback, name_stack=scope), equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def run(steps: Sequence[Any], wanted: Sequence[Any], known: dict[Any, Any], how: Bind) -> list[Any]:
    """Add the results of these equations to the `known` variables, and give those `wanted`."""

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in steps:
        known.update(zip(equation.outvars, how(equation, read(equation.invars)), strict=True))
    return read(wanted)


def evaluate(jaxpr: Any, inputs: Sequence[Any], how: Bind = bind) -> list[Any]:
    """The jaxpr's outputs. `inputs` begin with its constants."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))
    return run(jaxpr.eqns, jaxpr.outvars, known, how)
