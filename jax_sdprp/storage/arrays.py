"""A state's arrays and vectors, to and from the NumPy arrays of a file."""

import contextlib
import io
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.problem.packing import Packing
from jax_sdprp.vector import PyTree, Vector


class Mismatch(Exception):
    """The file does not hold what the template does."""


class Reader:
    """Takes one part of a template, a state or an array, out of a file's arrays.

    If they are `named`, as by `save_state`, a vector is an array for each variable leaf of x0. If
    not, they are a pytree's leaves in order, and names serve only for messages.
    """

    def __init__(self, arrays: dict[str, np.ndarray], named: bool, name: str, part: Any) -> None:
        self.arrays, self.named, self.name, self.part = arrays, named, name, part

    def take(self, name: str) -> np.ndarray:
        label = self.name + name if self.named else next(iter(self.arrays), None)
        if label not in self.arrays:
            raise Mismatch(f"it has no {self.name}{name}")
        return self.arrays.pop(label)

    def tree(self, like: PyTree, name: str) -> PyTree:
        def entry(path: Any, like: Any) -> Any:
            label = name + keystr(path)
            if isinstance(like, Vector):
                return self.vector(
                    list(map(self.take, labels(label, self.part.packing))), like, label
                )
            return restore_array(self.take(label), like, self.name + label)

        return jax.tree.map_with_path(
            entry, like, is_leaf=lambda node: self.named and isinstance(node, Vector)
        )

    def vector(self, leaves: list[np.ndarray], like: Vector, name: str) -> Vector:
        return restore_vector(leaves, like, self.part.solver.x, self.part.packing, self.name + name)


def labels(name: str, packing: Packing) -> list[str]:
    """The names of a vector's arrays in a file."""
    paths = [path for path, kind in jax.tree.leaves_with_path(packing.outline()) if kind]
    return [f"{name}.{i}{keystr(path)}" for i, path in enumerate(paths)]


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def store_array(array: Any) -> np.ndarray:
    stored = np.asarray(jax.random.key_data(array) if _is_key(array) else array)
    if stored.dtype.hasobject:  # it would be pickled
        what = (
            f"the objects of {array.dtype}"
            if hasattr(array, "dtype")
            else f"a {type(array).__name__}"
        )
        raise TypeError(f"Only arrays can be saved beside a state, not {what}.")
    return stored if _reread(stored.dtype) == stored.dtype else stored.view(_tagged(stored.dtype))


def _reread(dtype: Any) -> Any:
    """What NumPy reads back for this dtype. A file cannot name those of JAX, such as bfloat16."""
    with contextlib.suppress(ValueError), io.BytesIO() as file:
        np.save(file, np.empty(0, dtype), allow_pickle=False)
        return np.load(io.BytesIO(file.getvalue())).dtype
    return np.dtype((np.void, dtype.itemsize))


def _tagged(dtype: Any) -> Any:
    """Raw bytes, in a field that is named for their dtype."""
    return np.dtype([(str(dtype)[:200], np.void, dtype.itemsize)])


def restore_array(array: np.ndarray, like: Any, name: str, any_shape: bool = False) -> Any:
    """The array, once it is known to be like the template's, on that one's devices."""
    if _is_key(like):
        data = restore_array(array, jax.random.key_data(like), name)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(like))
    if isinstance(like, str | bytes) and array.dtype.kind in "US" and not array.ndim:
        return array.item()
    like = like if isinstance(like, jax.Array) else np.asarray(like)
    if array.dtype.kind == like.dtype.kind and like.dtype.kind in "US":  # of any length
        like = like.astype(array.dtype.newbyteorder("="))
    raw = array.dtype.kind == "V" and not like.dtype.hasobject
    if raw and array.dtype in (_tagged(like.dtype), _reread(like.dtype)):  # older files have no tag
        array = array.view(like.dtype)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype != like.dtype or not (any_shape or array.shape == like.shape):
        raise Mismatch(
            f"{name} is {array.dtype}{list(array.shape)} there, and {like.dtype}{list(like.shape)} "
            "in the template"
        )
    is_numeric = jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool
    if (
        array.dtype.kind == "m"
        or not is_numeric
        or jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    ):
        return array  # JAX would refuse it, or cut it to 32 bits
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
