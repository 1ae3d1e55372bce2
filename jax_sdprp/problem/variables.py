"""The start, and the arguments that take its shape: the bounds and a diagonal preconditioner."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.box import Box
from jax_sdprp.problem.arrays import cast, is_number_list, is_traced, known, locate, to_real_array
from jax_sdprp.vector import PyTree, Vector


def read_start(x0: PyTree, name: str = "x0") -> Vector:
    """x0 with floating-point leaves that are finite, as far as can be seen."""
    if x0 is None:
        raise TypeError(f"{name} is None. Pass the starting point.")

    def read(path: Any, leaf: Any) -> Any:
        label = name + keystr(path)
        array = to_real_array(leaf, label)
        array = cast(array, _float_dtype(array.dtype, getattr(leaf, "dtype", None), label))
        values = known(array)
        if values is not None and not np.isfinite(values).all():
            raise ValueError(f"{locate(label, values, ~np.isfinite(values))} is not finite.")
        return array

    return Vector(jax.tree.map_with_path(read, x0, is_leaf=is_number_list))


def _float_dtype(dtype: Any, declared: Any, name: str) -> Any:
    if not jnp.issubdtype(dtype, jnp.floating):
        return jnp.result_type(float)
    if dtype.itemsize < 4:
        raise TypeError(
            f"{name} is {dtype}, and half precision is too coarse for a line search. "
            "Convert it to float32."
        )
    usable = jax.dtypes.canonicalize_dtype(dtype)
    if usable != dtype and declared is not None:
        warnings.warn(
            f"{name} is {dtype}, but JAX will solve in {usable}. For float64, first call "
            'jax.config.update("jax_enable_x64", True); to accept float32, convert it.',
            stacklevel=1,
        )
    return usable


def read_box(lower: PyTree, upper: PyTree, x: Vector) -> Box:
    """The bounds, with the structure and dtypes of x, checked as far as can be seen."""
    lows = list(_spread(lower, x.tree, "lower", -np.inf))
    highs = list(_spread(upper, x.tree, "upper", np.inf))
    for (low_name, low), (high_name, high) in zip(lows, highs, strict=True):
        low, high = known(low), known(high)
        for name, values, empty in ((low_name, low, np.inf), (high_name, high, -np.inf)):
            if values is not None and np.isnan(values).any():
                fault = locate(name, values, np.isnan(values))
                raise ValueError(f"{fault}: a bound cannot be NaN. Use None or ±inf for no bound.")
            if values is not None and (values == empty).any():
                fault = locate(name, values, values == empty)
                raise ValueError(f"{fault} leaves no finite {values.dtype} value in the box.")
        if low is not None and high is not None and (crossed := low > high).any():
            faults = locate(low_name, low, crossed), locate(high_name, high, crossed)
            raise ValueError("{} is above {}.".format(*faults))
    return Box(_assemble(lows, x), _assemble(highs, x))


def read_diagonal(diagonal: PyTree, x: Vector) -> Vector:
    leaves = list(_spread(diagonal, x.tree, "preconditioner", 1.0))
    for name, leaf in leaves:
        values = known(leaf)
        if values is not None and (bad := ~((values > 0) & np.isfinite(values))).any():
            raise ValueError(f"{locate(name, values, bad)}, but it must be positive and finite.")
    return _assemble(leaves, x)


def _assemble(named: list[tuple[str, Any]], x: Vector) -> Vector:
    """Give each array the rank of its leaf of x. Scalars stay scalars, which cost no memory."""
    leaves = [
        array[(None,) * (leaf.ndim - array.ndim)] if 0 < array.ndim < leaf.ndim else array
        for (_, array), leaf in zip(named, x.leaves, strict=True)
    ]
    return Vector(jax.tree.unflatten(jax.tree.structure(x.tree), leaves))


def _spread(value: PyTree, x: PyTree, name: str, default: float) -> Iterator[tuple[str, Any]]:
    """For each leaf of x: the array that the pytree prefix `value` gives it, and its name."""
    if x is None:
        return
    vector = type(value) is list and not isinstance(x, list | tuple)
    whole = vector or value is None or jax.tree_util.all_leaves([value])
    if jax.tree_util.all_leaves([x]):
        if not whole and type(value) not in (list, tuple):
            raise ValueError(
                f"{name} is a {type(value).__name__}, but x0 has an array there: their "
                "structures must match."
            )
        yield name, _fit(value, x, name, default)
    elif whole:
        for leaf in jax.tree.leaves(x):
            yield name, _fit(value, leaf, name, default)
    else:
        (values, structure), (parts, expected) = _children(value), _children(x)
        sequences = {type(value), type(x)} <= {list, tuple} and len(values) == len(parts)
        if structure != expected and not sequences:
            raise ValueError(
                f"The structure of {name}, {structure}, does not match that of x0, {expected}. "
                "Give every entry, with None where there is nothing to say."
            )
        for (path, child), (_, part) in zip(values, parts, strict=True):
            yield from _spread(child, part, name + keystr(path), default)


def _children(node: PyTree) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _fit(value: Any, leaf: Any, name: str, default: float) -> Any:
    if isinstance(getattr(value, "dtype", None), np.dtype) and value.dtype == object:
        value = np.asarray(value).tolist()
    value = jax.tree.map(lambda v: default if v is None else v, value, is_leaf=lambda v: v is None)
    if is_traced(value):  # entry by entry, so that a mixed list is rounded as a plain one is
        value = jax.tree.map(lambda entry: cast(to_real_array(entry, name), leaf.dtype), value)
    array = cast(to_real_array(value, name), leaf.dtype)
    sizes = zip(array.shape[::-1], leaf.shape[::-1], strict=False)
    if array.ndim > leaf.ndim or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the shape of x0 there, "
            f"{leaf.shape}."
        )
    return array
