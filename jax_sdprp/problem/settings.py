"""The tolerance and the limits, and the room that a solve needs."""

import inspect
import sys
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_sdprp.compiling.capacity import require_room
from jax_sdprp.problem.arrays import ShapeError, cast, known, locate, to_real_array
from jax_sdprp.state import Limits
from jax_sdprp.vector import PyTree, Vector

_MAX_COUNT = 2**30  # leaves int32 counters room to add
HISTORY_BYTES = 64  # for each entry: five figures, and the copy that pads them
SOLVE_VECTORS = 16  # about what a solve holds apart from its memory


def read_limits(tol: Any, max_steps: Any, max_evals: Any, batch: tuple[int, ...] = ()) -> Limits:
    return Limits(
        read_tol(tol, batch),
        read_limit(max_steps, "max_steps", 0, batch),
        read_limit(max_evals, "max_evals", 1, batch),
    )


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
        raise ShapeError(f"{name} must be a scalar{also}, but it has shape {array.shape}.")
    values = known(array)
    if values is not None and (bad := ~(values >= least)).any():
        rule = f"it must be at least {least}" if least else "it cannot be negative or NaN"
        raise ValueError(f"{locate(name, values, bad)}, but {rule}.")
    return array


def check_room(pairs: int, x: Vector, operands: PyTree) -> None:
    """Refuse a solve of x, which also reads `operands`, if it cannot fit where it would run."""
    what, cure = "A solve", "Shard x0 over more devices, or choose a larger one."
    if pairs:
        what, cure = f"memory = {pairs}", "Choose a smaller memory, or shard x0 further."
    what += f" with {x.size:,} variables"
    require_room(working_bytes(pairs, x), what, cure, (x, operands), like=x)


def working_bytes(pairs: int, x: Vector) -> int:
    """Roughly what one solve holds, the objective apart."""
    vector = sum(leaf.size * leaf.dtype.itemsize for leaf in x.leaves)
    return (2 * pairs + SOLVE_VECTORS) * vector + 16 * pairs**2


def check_callable(function: Any, name: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be callable, but it is a {type(function).__name__}.")


def parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    """Its parameters, as far as they can be known. Annotations are not evaluated."""
    lazy = sys.version_info >= (3, 14)
    options = {"annotation_format": import_module("annotationlib").Format.STRING} if lazy else {}
    try:
        return inspect.signature(function, **options).parameters
    except ValueError:  # some built-in functions have no signature
        return {}


def history_length(max_steps: Any, operands: PyTree) -> int:
    if isinstance(max_steps, jax.core.Tracer):
        raise TypeError(
            "With history=True, max_steps sets the history's shape: it cannot be traced."
        )
    cure = "With history=True, max_steps sets the history's length: make it smaller."
    if max_steps >= _MAX_COUNT:
        raise ValueError(cure)
    what = f"A history of {int(max_steps):,} steps"
    require_room(int(max_steps) * HISTORY_BYTES, what, cure, operands)
    return int(max_steps) + 1
