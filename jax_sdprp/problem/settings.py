"""The tolerance, the limits, the method and the extra arguments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.problem.arrays import (
    cast,
    is_array,
    is_number_list,
    known,
    locate,
    to_array,
    to_real_array,
    without_wrapping,
)
from jax_sdprp.problem.variables import read_diagonal
from jax_sdprp.vector import PyTree, Vector

_MAX_COUNT = 2**30  # leaves int32 counters room to add


def read_tol(tol: Any, batch: tuple[int, ...] = ()) -> Any:
    if tol is None:
        return None
    return cast(_read_amount(tol, "tol", 0, batch), jnp.result_type(float))


def read_limit(limit: Any, name: str, least: int, batch: tuple[int, ...] = ()) -> Any:
    array = _read_amount(limit, name, least, batch)
    values = known(array)
    if values is None:
        return jnp.minimum(array, _MAX_COUNT).astype(jnp.int32)
    if (fractional := values != np.floor(values)).any():
        raise ValueError(f"{locate(name, values, fractional)} is not a whole number.")
    return np.asarray(np.minimum(values.astype(float), _MAX_COUNT), np.int32)


def _read_amount(amount: Any, name: str, least: int, batch: tuple[int, ...]) -> Any:
    array = to_real_array(amount, name)
    if array.shape not in ((), batch):
        also = f" or have the batch's shape, {batch}" if batch else ""
        raise ValueError(f"{name} must be a scalar{also}, but it has shape {array.shape}.")
    values = known(array)
    if values is not None and (bad := ~(values >= least)).any():
        rule = f"it must be at least {least}" if least else "it cannot be negative or NaN"
        raise ValueError(f"{locate(name, values, bad)}, but {rule}.")
    return array


def read_method(method: Any, x: Vector) -> tuple[SDPRP | PaperSDPRP, Any]:
    """The method's constants, and apart from them its preconditioner, which may be traced."""
    if method is None:
        return SDPRP(), None
    if isinstance(method, PaperSDPRP):
        return method, None
    if not isinstance(method, SDPRP):
        raise TypeError(f"method must be SDPRP(...) or PaperSDPRP(...), not {method!r}.")
    preconditioner = method.preconditioner
    if preconditioner is not None and not callable(preconditioner):
        preconditioner = read_diagonal(preconditioner, x)
    return dataclasses.replace(method, preconditioner=None), preconditioner


def read_args(args: tuple[PyTree, ...], keep_int_lists: bool = False) -> tuple[PyTree, ...]:
    """`args` with numeric arrays that JAX accepts. Everything else is left alone."""

    def read(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or not (is_array(leaf) or isinstance(leaf, list)):
            return leaf
        name = "args" + keystr(path)
        array = leaf if isinstance(leaf, np.integer) else to_array(leaf, name)
        numeric = jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
        return without_wrapping(array, name) if numeric else leaf

    def is_vector(node: Any) -> bool:
        if not is_number_list(node):
            return False
        return not (keep_int_lists and all(type(n) is int for n in jax.tree.leaves(node)))

    return jax.tree.map_with_path(read, args, is_leaf=is_vector)


def check_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be callable, but it is a {type(function).__name__}.")


def history_length(max_steps: Any) -> int:
    if isinstance(max_steps, jax.core.Tracer):
        raise TypeError(
            "With history=True, max_steps sets the history's shape: it cannot be traced."
        )
    if max_steps >= _MAX_COUNT:
        raise ValueError("With history=True, max_steps sets the history's length: make it smaller.")
    return int(max_steps) + 1
