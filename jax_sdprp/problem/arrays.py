"""Arrays as people pass them, turned into arrays that JAX accepts."""

import numbers
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_sdprp.compiling.buffers import own
from jax_sdprp.problem.keywords import BOUNDS
from jax_sdprp.vector import PyTree


class ShapeError(ValueError):
    """An input's shape does not go with that of x0."""


def is_array(value: Any) -> bool:
    """Whether `value` is an array of any library, and not a Python number."""
    protocols = ("__array__", "__dlpack__", "__array_namespace__")
    return any(hasattr(type(value), name) for name in protocols) or isinstance(value, jax.Array)


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list of plain numbers, or a list of such lists of one shape."""
    if type(value) is not list or not value:
        return False
    if all(type(row) is list for row in value):
        shapes = {str(jax.tree.structure(row)) for row in value}
        return len(shapes) == 1 and all(map(is_number_list, value))
    return all(map(_is_plain_number, value))


def _is_plain_number(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):  # what jit and vmap make of a Python number
        return value.ndim == 0 and jax.typeof(value).weak_type
    return isinstance(value, numbers.Number | np.bool_)


def to_array(value: Any, name: str) -> Any:
    """A JAX array as it is, and anything else as a NumPy array in native byte order."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        return jnp.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them, or remove them.")
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        on_host = value.__dlpack_device__()[0] == 1  # kDLCPU
        if not on_host:
            return jnp.from_dlpack(value).copy()
        value = np.from_dlpack(value)
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError, ValueError) as error:
        if hasattr(value, "__dlpack__"):
            return jnp.from_dlpack(value).copy()
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype == object and all(isinstance(entry, numbers.Real) for entry in array.flat):
        return array.astype(float)
    if array.dtype == np.longdouble:
        return array.astype(float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def refuse_scipy_bounds(value: Any, name: str) -> None:
    scipy = sys.modules.get("scipy.optimize")  # it is loaded, if this is one of its objects
    if scipy and isinstance(value, scipy.Bounds):
        raise TypeError(f"{name} is a Bounds, but bounds are two arguments. {BOUNDS}")


def to_real_array(value: Any, name: str) -> Any:
    array = to_array(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Pass its real and imaginary parts as real arrays.")
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must hold real numbers, but it is {value!r:.60}.")
    return array if isinstance(value, int | float | list) else own(array)


def without_wrapping(array: Any, name: str) -> Any:
    """The array, or floats in place of integers that JAX would silently wrap to 32 bits."""
    if isinstance(array, jax.Array) or array.dtype.kind not in "iu" or not array.size:
        return array
    usable = jax.dtypes.canonicalize_dtype(array.dtype)
    limits = np.iinfo(usable)
    if usable == array.dtype or limits.min <= array.min() <= array.max() <= limits.max:
        return array
    warnings.warn(
        f"{name} holds integers too large for {usable}, so they are rounded to float32. To keep "
        'them exact, first call jax.config.update("jax_enable_x64", True).',
        stacklevel=1,
    )
    return array.astype(np.float32)


def cast(array: Any, dtype: Any) -> Any:
    """Round to `dtype`, alike on the host and in compiled code. Too large becomes infinite."""
    if isinstance(array, np.ndarray):
        with np.errstate(over="ignore"):
            return array.astype(dtype, copy=False)
    if array.dtype == dtype and not jax.typeof(array).weak_type:
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, dtype)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(array: Any) -> np.ndarray | None:
    """The values on the host; None if they are traced, or held by other processes."""
    if isinstance(array, jax.core.Tracer):
        return None
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return None
    return np.asarray(array)


def locate(name: str, array: np.ndarray, faulty: np.ndarray) -> str:
    """Name the entry of `array` behind the first fault, as in `lower['rate'][2] = 3.0`."""
    first = np.unravel_index(np.argmax(faulty), faulty.shape)[faulty.ndim - array.ndim :]
    index = tuple(min(i, size - 1) for i, size in zip(first, array.shape, strict=True))
    where = f"[{', '.join(map(str, index))}]" if index else ""
    return f"{name}{where} = {array[index]!s}"
