"""The start, and the arguments that take its shape: the bounds and a diagonal preconditioner."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.box import Box
from jax_sdprp.problem.arrays import (
    ShapeError,
    cast,
    is_number_list,
    is_traced,
    known,
    locate,
    refuse_scipy_bounds,
    to_real_array,
)
from jax_sdprp.problem.batched import batch_shape
from jax_sdprp.problem.models import are_variables
from jax_sdprp.problem.packing import Packing, plan
from jax_sdprp.vector import PyTree, Vector


def read_start(
    x0: PyTree, name: str = "x0", batched: bool = False, whole: bool = False
) -> tuple[Packing, Vector]:
    """The variables of x0, or if `whole` all its leaves: floats, finite as far as can be seen."""
    if x0 is None:
        raise TypeError(f"{name} is None. Pass the starting point.")
    named, structure = jax.tree.flatten_with_path(x0, is_leaf=is_number_list)
    optimised = are_variables(x0)
    if whole or not any(optimised):  # then what is not a number is a mistake
        optimised = [True] * len(named)
    leaves = [leaf for _, leaf in named]
    variables = {}
    for i, (path, leaf) in enumerate(named):
        if optimised[i]:
            leaves[i] = variables[path] = _read_variable(leaf, name + keystr(path))
    batch = batch_shape(variables) if batched else ()
    packing = plan(structure, leaves, optimised, len(batch))
    return packing, packing.pack(list(variables.values()), batch)


def _read_variable(leaf: Any, name: str) -> Any:
    given = to_real_array(leaf, name)
    array = cast(given, _float_dtype(given.dtype, getattr(leaf, "dtype", None), name))
    if jnp.issubdtype(given.dtype, jnp.integer):
        array = _if_exact(given, array, name)
    elif _has_python_integers(leaf):  # too large for any of NumPy's
        array = _if_exact(np.array(leaf, object), array, name)
    values = known(array)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(f"{locate(name, values, ~np.isfinite(values))} is not finite.")
    return array


def _has_python_integers(leaf: Any) -> bool:
    is_objects = isinstance(leaf, np.ndarray) and leaf.dtype == object
    return all(type(entry) is int for entry in (leaf.flat if is_objects else jax.tree.leaves(leaf)))


def _if_exact(integers: Any, floats: Any, name: str) -> Any:
    """The floats, if they equal the integers. Traced input cannot raise, so it gets NaN if not."""
    bits, values = jnp.finfo(floats.dtype).nmant + 1, known(integers)
    if integers.dtype != object and jnp.iinfo(integers.dtype).bits <= bits:
        return floats
    if values is None:
        return jnp.where(_needs_more(integers, bits), jnp.nan, floats)
    if (rounded := _needs_more(values.ravel(), bits).reshape(values.shape)).any():
        raise ValueError(
            f"{locate(name, values, rounded)} is an integer that {floats.dtype} would round, and "
            "integers there are variables. If it is an old-style random key, convert it with "
            "jax.random.wrap_key_data. If it is other data, pass it in args. If it is a variable, "
            "or this is the template for a saved state, convert it to a float."
        )
    return floats


def _needs_more(integers: Any, bits: int) -> Any:
    """Where more than that many bits lie from an integer's highest 1 to its lowest."""
    size = abs(integers)
    return (size > 0) & (size >> bits >= size & -size)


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


def read_box(
    lower: PyTree, upper: PyTree, packing: Packing, batch: tuple[int, ...] = (), of: str = "x0"
) -> Box:
    """The bounds, with the dtypes of x, checked as far as can be seen. Errors call x `of`."""
    refuse_scipy_bounds(lower, "lower")
    refuse_scipy_bounds(upper, "upper")
    outline = packing.outline(batch)
    lows = list(_spread(lower, outline, "lower", of, -np.inf))
    highs = list(_spread(upper, outline, "upper", of, np.inf))
    pairs = {(id(low), id(high)): (low, high) for low, high in zip(lows, highs, strict=True)}
    for (low_name, low), (high_name, high) in pairs.values():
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
    return Box(_assemble(lows, packing, batch), _assemble(highs, packing, batch))


def read_diagonal(diagonal: PyTree, packing: Packing) -> Vector:
    leaves = list(_spread(diagonal, packing.outline(), "preconditioner", "x0", 1.0))
    for name, leaf in leaves:
        values = known(leaf)
        if values is not None and (bad := ~((values > 0) & np.isfinite(values))).any():
            raise ValueError(f"{locate(name, values, bad)}, but it must be positive and finite.")
    return _assemble(leaves, packing, ())


def _assemble(named: list[tuple[str, Any]], packing: Packing, batch: tuple[int, ...]) -> Vector:
    """Give each array the rank of its leaf of x. Scalars stay scalars, which cost no memory."""
    ranks = (len(batch + shape) for shape in packing.plan.shapes)
    leaves = [
        array[(None,) * (rank - array.ndim)] if 0 < array.ndim < rank else array
        for (_, array), rank in zip(named, ranks, strict=True)
    ]
    return packing.pack(leaves, batch, keep_scalars=True)


def _spread(
    value: PyTree, x: PyTree, name: str, of: str, default: float
) -> Iterator[tuple[str, Any]]:
    """For each variable leaf in the outline x: what the prefix `value` gives it, and its name."""
    kinds = [kind for kind in jax.tree.leaves(x) if kind]
    is_leaf = jax.tree_util.all_leaves([x])
    vector = type(value) in (list, tuple) if is_leaf else type(value) is list and not _is_row(x)
    if vector or value is None or not kinds or jax.tree_util.all_leaves([value]):
        read = {d: (name, _read(value, d, name, default)) for d in {kind.dtype for kind in kinds}}
        for kind in kinds:
            _check_shape(read[kind.dtype][1].shape, kind.shape, name, of)
            yield read[kind.dtype]
    elif is_leaf:
        raise ValueError(
            f"{name} is a {type(value).__name__}, but {of} has an array there: their structures "
            "must match."
        )
    else:
        for path, child, part in _match(value, x, name, of):
            yield from _spread(child, part, name + keystr(path), of, default)


def _is_row(node: PyTree) -> bool:
    return isinstance(node, list | tuple)


def _match(value: PyTree, x: PyTree, name: str, of: str) -> list[tuple[Any, PyTree, PyTree]]:
    """For each child of x: a path, the child of `value` that goes with it, and itself."""
    parts, expected = _children(x)
    if isinstance(value, Mapping):
        keys = [_key(path[0]) for path, _ in parts]
        if unknown := [key for key in value if key not in keys]:
            raise ValueError(f"{name} has the key {unknown[0]!r}, but {of} has only {keys} there.")
        return [
            ((jax.tree_util.DictKey(key),), value.get(key), part)
            for key, (_, part) in zip(keys, parts, strict=True)
        ]
    values, structure = _children(value)
    rows = {type(value), type(x)} <= {list, tuple} and len(values) == len(parts)
    if structure != expected and not rows:
        raise ValueError(
            f"The structure of {name}, {structure}, does not match that of {of}, {expected}. "
            "Give every entry, with None where there is nothing to say, or some in a dict."
        )
    return [(*child, part) for child, (_, part) in zip(values, parts, strict=True)]


def _key(entry: Any) -> Any:
    return next((getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)), entry)


def _children(node: PyTree) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)


def _read(value: Any, dtype: Any, name: str, default: float) -> Any:
    if isinstance(getattr(value, "dtype", None), np.dtype) and value.dtype == object:
        value = np.asarray(value).tolist()
    value = jax.tree.map(lambda v: default if v is None else v, value, is_leaf=lambda v: v is None)
    if is_traced(value):  # entry by entry, so that a mixed list is rounded as a plain one is
        value = jax.tree.map(lambda entry: cast(to_real_array(entry, name), dtype), value)
    return cast(to_real_array(value, name), dtype)


def _check_shape(shape: tuple[int, ...], wanted: tuple[int, ...], name: str, of: str) -> None:
    sizes = zip(shape[::-1], wanted[::-1], strict=False)
    if len(shape) > len(wanted) or any(size not in (1, full) for size, full in sizes):
        raise ShapeError(
            f"{name} has shape {shape}, which does not broadcast to the shape of {of} there, "
            f"{wanted}."
        )
