"""A trace in two parts: the values that it holds, and a key for all the rest."""

import dataclasses
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# The parameters that hold the bodies of these primitives. Values inside them are the trace's too.
# Those inside any other primitive are part of the key.
BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


class Key:
    """A tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.parts == other.parts


class Summary(NamedTuple):
    """Two traces with one key compute the same function, and gradient, of inputs and values."""

    key: Key
    values: list[Any]  # the constants, then literals and the bodies' values in order of appearance


# JAX hands out one trace of a jitted function again and again, so it is read only once.
_summaries: weakref.WeakKeyDictionary[Any, Summary] = weakref.WeakKeyDictionary()


def summary_of_body(closed: Any) -> Summary:
    if (summary := _summaries.get(closed)) is None:
        summary = _summaries[closed] = summarise(closed)
    return summary


def bodies(equation: Any) -> list[Any]:
    found = [equation.params[name] for name in BODIES.get(equation.primitive.name, ())]
    return list(found[0]) if equation.primitive.name == "cond" else found


def summarise(closed: Any, with_rules: bool = True) -> Summary:
    """The printed form of a trace would not do as a key: it leaves out constants and rules."""
    jaxpr, values = getattr(closed, "jaxpr", closed), list(getattr(closed, "consts", ()))
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            values.append(atom)
            return atom.aval
        return numbers.setdefault(atom, len(numbers))

    def describe(equation: Any) -> Hashable:
        primitive, params = equation.primitive, dict(equation.params)
        atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
        inner = [
            summary_of_body(b) if with_rules else summarise(b, False) for b in bodies(equation)
        ]
        values.extend(value for summary in inner for value in summary.values)
        for param in BODIES.get(primitive.name, ()):
            del params[param]
        if primitive.name == "jit":  # the rest say how to compile it, and are all hashable
            del params["name"]
            return primitive, atoms, *params.values(), inner[0].key
        if primitive.name in WITH_RULES:  # these are new objects in every trace
            rule = with_rules and _parameter(_rule(equation), False)  # it may call itself
            params = {"primal": params["call_jaxpr"], "rule": Key(rule)}
        settings = _parameter(tuple(params.items()), with_rules)
        return primitive, atoms, settings, *(summary.key for summary in inner)

    inputs = tuple((name(atom), atom.aval) for atom in (*jaxpr.constvars, *jaxpr.invars))
    key = Key(inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars)))
    return Summary(key, values)


def bind(equation: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def _rule(equation: Any) -> Any:
    """A trace of the equation's custom derivative, which may read values of its own."""

    def derivative(*inputs: Any) -> Any:
        def primal(moving: dict[int, Any]) -> list[Any]:
            outputs = bind(equation, [moving.get(i, value) for i, value in enumerate(inputs)])
            return list(filter(_is_inexact, outputs))

        # A rule refuses to differentiate what its function closes over, which comes first.
        moving = list(enumerate(inputs))[equation.params.get("num_consts", 0) :]
        point = {i: value for i, value in moving if _is_inexact(value)}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(primal, (point,), (point,))
        outputs, pullback = jax.vjp(primal, point)
        return pullback(outputs)

    kinds = [atom.aval for atom in equation.invars]
    try:
        return jax.make_jaxpr(derivative)(*kinds)
    except Exception as error:  # some rules exist to forbid a derivative
        return type(error)


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def _parameter(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        key, values = summarise(value, with_rules)
        return key, *map(contents, values)
    if isinstance(value, tuple | list):
        return tuple(_parameter(part, with_rules) for part in value)
    if isinstance(value, float | np.ndarray | jax.Array):
        return contents(value)
    return _callback(value) if callable(value) else _hashable(value)


def _callback(function: Any) -> Hashable:
    """A function that runs on the host. JAX wraps the user's anew in every trace."""
    in_jax = str(getattr(function, "__module__", "")).startswith("jax.")
    if in_jax and dataclasses.is_dataclass(function):
        return _parameter(
            (
                type(function).__name__,
                *(getattr(function, field.name) for field in dataclasses.fields(function)),
            ),
            False,
        )
    if not isinstance(function, types.FunctionType):
        return _hashable(function)
    cells = function.__closure__ or ()
    if in_jax and "callback" in function.__qualname__:
        held = [cell.cell_contents for cell in cells]
        held = [tuple(value.items()) if isinstance(value, dict) else value for value in held]
        return function.__code__, _parameter(held, False)
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    return function.__code__, *map(Identity, (function.__globals__, *cells, *defaults))


class HostFunction(Key):
    """A user's function that a program calls on the host."""

    def __init__(self, function: Any) -> None:
        super().__init__(_callback(function))
        self.function = function


class Identity:
    """Stands for an object in a key, and equals nothing but that object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def contents(value: Any) -> Hashable:
    """A key for the bits of an array or a literal."""
    if isinstance(value, Literal):
        value = value.val
    if isinstance(value, jax.core.Tracer):
        return object()  # equal to nothing
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    bits = np.asarray(value).tobytes()
    return bits if len(bits) <= 64 else hashlib.blake2b(bits).digest()
