"""A state's arrays and vectors, to and from the NumPy arrays of a file."""

import math
from typing import Any

import jax
import numpy as np

from jax_sdprp.problem.packing import Packing
from jax_sdprp.vector import Vector


class Mismatch(Exception):
    """The file does not hold what the template does."""


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def store_array(array: Any) -> np.ndarray:
    stored = np.asarray(jax.random.key_data(array) if _is_key(array) else array)
    if stored.dtype == object:  # it would be pickled
        raise TypeError(f"Only arrays can be saved beside a state, not a {type(array).__name__}.")
    return stored


def restore_array(array: np.ndarray, like: Any, name: str, any_shape: bool = False) -> Any:
    """The array, once it is known to be like the template's, on that one's devices."""
    if _is_key(like):
        data = restore_array(array, jax.random.key_data(like), name)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like))
    like = like if isinstance(like, jax.Array) else np.asarray(like)
    if array.dtype.kind == "V" and array.dtype.itemsize == like.dtype.itemsize:
        array = array.view(like.dtype)  # NumPy cannot name bfloat16 in a file
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype != like.dtype or not (any_shape or array.shape == like.shape):
        raise Mismatch(
            f"{name} is {array.dtype}{list(array.shape)} there, and {like.dtype}{list(like.shape)} "
            "in the template"
        )
    pinned = isinstance(like, jax.Array) and like.committed and array.shape == like.shape
    return jax.device_put(array, like.sharding if pinned else None)


def store_vector(vector: Vector, x: Vector, packing: Packing) -> list[np.ndarray]:
    """An array for each variable leaf. One bound for many leaves is repeated."""
    whole = Vector(
        np.broadcast_to(np.asarray(array)[..., None], like.shape)
        if len(group) > 1 and array.ndim < like.ndim
        else np.asarray(array)
        for group, array, like in zip(packing.plan.groups, vector.leaves, x.leaves, strict=True)
    )
    return packing.split(whole)


def restore_vector(
    leaves: list[np.ndarray], like: Vector, x: Vector, packing: Packing, name: str
) -> Vector:
    """From an array for each variable leaf. A bound may have fewer entries than its leaf."""
    shapes, arrays = packing.plan.shapes, []
    for group, model, full in zip(packing.plan.groups, like.leaves, x.leaves, strict=True):
        rank = len(shapes[group[0]]) if len(group) == 1 else 1
        widest = model.shape if model.ndim >= full.ndim else full.shape
        lead = widest[: len(widest) - rank]  # the axes of a batch, or of the memory
        parts = [_spread(leaves[i], lead, shapes[i], name, ".box." in name) for i in group]
        if len(parts) > 1:
            if len({part.dtype for part in parts}) > 1:
                raise Mismatch(f"{name} has other dtypes")
            rows = [part.reshape(*lead, math.prod(part.shape[len(lead) :])) for part in parts]
            parts = [np.concatenate(rows, -1)]
        arrays.append(restore_array(_shrunk(parts[0], model.shape), model, name, any_shape=True))
    return Vector(arrays)


def _spread(
    array: np.ndarray, lead: tuple[int, ...], shape: tuple[int, ...], name: str, is_bound: bool
) -> np.ndarray:
    wanted, padded = lead + shape, array.shape + (1,) * (len(lead + shape) - array.ndim)
    fits = len(padded) == len(wanted) and all(
        a in (1, b) for a, b in zip(padded, wanted, strict=True)
    )
    if not (fits if is_bound else array.shape == wanted):
        raise Mismatch(
            f"{name} has a leaf of shape {array.shape} there, and {wanted} in the template"
        )
    return np.broadcast_to(array.reshape(padded), wanted)


def _shrunk(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A bound in the template's smaller shape, if that loses nothing."""
    padded = shape + (1,) * (array.ndim - len(shape))
    corner = array[tuple(map(slice, padded))]
    return corner.reshape(shape) if shape == array.shape or (corner == array).all() else array
