"""A key for what a jaxpr computes when it runs. Its printed form would leave out too much.

The key lists each equation's primitive, parameters and operands, and the key of each body, such as
a loop's. It leaves out the arrays that a body closes over and custom derivative rules, so the
summary says where those are. An object of an unknown kind equals only itself: at worst, that
compiles again.
"""

import dataclasses
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jax_sdprp.compiling import interpreter

HIGH_LEVEL = "call_hi_primitive"  # from jax 0.12: an object with its own code and derivatives
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
WITH_RULES = (*CUSTOM_CALLS, HIGH_LEVEL)


class Key:
    """A tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.parts == other.parts


class Summary:
    """Two jaxprs with one `key` compute the same function of their inputs and their arrays."""

    def __init__(self, body: Any) -> None:
        jaxpr = getattr(body, "jaxpr", body)
        self.arrays = list(getattr(body, "consts", ()))  # its own, and its jitted functions'
        self.arrays_in_loops: list[Any] = []  # or in any other body: they cannot become inputs
        self.has_rules = any(equation.primitive.name in WITH_RULES for equation in jaxpr.eqns)
        # The bodies, this one included, that hold an array or a rule themselves.
        self.holders = [weakref.ref(body)] if self.arrays or self.has_rules else []
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, contents(atom.val)
            return numbers.setdefault(atom, len(numbers))

        inputs = tuple((name(atom), atom.aval) for atom in (*jaxpr.constvars, *jaxpr.invars))
        # An equation's context holds the configuration it was traced under, as for random numbers.
        steps = tuple(
            (step.primitive, self._params(step), step.ctx, *map(name, step.invars + step.outvars))
            for step in jaxpr.eqns
        )
        self.key = Key(inputs, steps, *map(name, jaxpr.outvars))

    def _params(self, equation: Any) -> Hashable:
        name, params = equation.primitive.name, equation.params
        if name == "jit":  # the rest say how to compile it, and are all hashable
            rest = (value for key, value in params.items() if key not in ("jaxpr", "name"))
            return self._include(params["jaxpr"], self.arrays), *rest
        if name == HIGH_LEVEL:  # it is made anew in every trace, but what it expands to is not
            alone = jax.jit(lambda *inputs: interpreter.bind(equation, list(inputs)))
            return self._param(alone.trace(*(atom.aval for atom in equation.invars)).lojax.jaxpr)
        return self._param(params["call_jaxpr"] if name in WITH_RULES else tuple(params.items()))

    def _param(self, value: Any) -> Hashable:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return self._include(value, self.arrays_in_loops)
        if isinstance(value, tuple | list):
            return tuple(map(self._param, value))
        if isinstance(value, float | np.ndarray | jax.Array):
            return contents(value)
        if callable(value):
            return _function(value)
        try:
            hash(value)
        except TypeError:
            return _Identity(value)
        return value

    def _include(self, body: Any, arrays: list[Any]) -> Key:
        inner = summary(body)
        arrays += inner.arrays
        self.arrays_in_loops += inner.arrays_in_loops
        self.holders += inner.holders
        self.has_rules |= inner.has_rules
        return inner.key


# JAX hands out one jaxpr of a jitted function again and again, so it is read only once.
_summaries: weakref.WeakKeyDictionary[Any, Summary] = weakref.WeakKeyDictionary()


def summary(body: Any) -> Summary:
    return _summaries.get(body) or _summaries.setdefault(body, Summary(body))


def contents(value: Any) -> Hashable:
    """A key for the bits of an array or a number."""
    if isinstance(value, jax.core.Tracer):
        return object()  # equal to nothing
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    bits = np.asarray(value).tobytes()
    return bits if len(bits) <= 64 else hashlib.blake2b(bits).digest()


class HostFunction(Key):
    """A user's function that a program calls on the host."""

    def __init__(self, function: Any) -> None:
        super().__init__(_function(function))
        self.function = function


def _function(value: Any) -> Hashable:
    """A key for a function, or for what it holds. JAX wraps a user's callback anew in every trace.

    Objects that compare equal may have different effects, so the user's stand for themselves.
    """
    in_jax = str(getattr(value, "__module__", "")).startswith(("jax.", "jaxlib."))
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        if in_jax and "callback" in value.__qualname__:
            return value.__code__, *(_function(cell.cell_contents) for cell in cells)
        defaults = *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()
        return value.__code__, *map(_Identity, (value.__globals__, *cells, *defaults))
    if in_jax and dataclasses.is_dataclass(value):
        held = (getattr(value, field.name) for field in dataclasses.fields(value))
        return type(value).__name__, *map(_function, held)
    if type(value) is dict:  # of the arguments that are not arrays
        return tuple((key, _function(entry)) for key, entry in value.items())
    # Methods are made anew at each use, and are equal only if they are bound to the same object.
    by_value = str, types.MethodType, types.BuiltinMethodType, jax.tree_util.PyTreeDef
    return value if isinstance(value, by_value) else _Identity(value)


class _Identity(Key):
    """Equals nothing but the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        super().__init__(_Identity, id(value))
        self.value = value
