"""Running a trace again, with other values in it or with some primitives replaced."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.extend
from jax.extend.core import Literal

from jax_sdprp.compiling.keys import bind, bodies, summary_of_body

Rules = Mapping[str, Callable[..., Any]]  # a primitive's name -> rule(equation, *inputs)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    yield from jaxpr.eqns
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from equations(inner)


def uses(jaxpr: Any, names: Any) -> bool:
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def run(closed: Any, inputs: Any, values: list[Any], rules: Rules) -> list[Any]:
    """The trace's outputs. `values` replaces those of its summary; None keeps one as it is."""
    jaxpr, upcoming = closed.jaxpr, iter(values)

    def value(original: Any) -> Any:
        return original if (new := next(upcoming)) is None else new

    def read(atom: Any) -> Any:
        return value(atom.val) if isinstance(atom, Literal) else known[atom]

    def function(body: Any, share: list[Any]) -> Callable[..., list[Any]]:
        return lambda *inputs: run(body, inputs, share, rules)

    known = dict(zip(jaxpr.constvars, map(value, closed.consts), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        operands, inner = list(map(read, equation.invars)), bodies(equation)
        shares = [[next(upcoming) for _ in summary_of_body(body).values] for body in inner]
        edited = any(new is not None for share in shares for new in share)
        if equation.primitive.name in rules:
            outputs = [rules[equation.primitive.name](equation, *operands)]
        elif edited or (rules and any(uses(body.jaxpr, rules) for body in inner)):
            outputs = _control_flow(equation, operands, *map(function, inner, shares))
        else:
            outputs = bind(equation, operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _control_flow(equation: Any, operands: list[Any], *functions: Callable[..., Any]) -> list[Any]:
    """The equation, with these functions for its bodies."""
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return functions[0](*operands)
    if name == "cond":
        return jax.lax.switch(operands[0], functions, *operands[1:])
    if name == "while":
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: functions[0](*operands[:i], *carry)[0],
            lambda carry: functions[1](*operands[i:j], *carry),
            operands[j:],
        )

    def unsliced(outer: Any, inner: Any) -> int:  # what a scan runs over has one more axis
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unsliced(equation.outvars, params["jaxpr"].jaxpr.outvars)
    j = unsliced(equation.invars, params["jaxpr"].jaxpr.invars)

    def body(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = functions[0](*operands[: j - carried], *carry, *slices)
        return outputs[:carried], outputs[carried:]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(body, operands[j - carried : j], operands[j:], **options)
    return [*carry, *stacked]
