"""A key that two traces share only if they compute the same thing from their inputs."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Their rules are new objects in every trace, and matter only to a further derivative.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


def fingerprint(jaxpr: Any) -> Hashable:
    """The structure and literals of a jaxpr that will not be differentiated.

    Its printed form would not do: that leaves out the constants of nested functions.
    """
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _contents(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def describe(equation: Any) -> Hashable:
        params = equation.params
        if equation.primitive.name in _WITH_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        atoms = tuple(map(name, (*equation.invars, *equation.outvars)))
        return equation.primitive, atoms, _parameter(tuple(params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    return inputs, tuple(map(describe, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), tuple(map(_contents, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, float | np.ndarray | jax.Array):
        return _contents(value)
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the program is compiled again
    return value


def _contents(array: Any) -> Hashable:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()
