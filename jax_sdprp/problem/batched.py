"""Which axis of which input runs over the problems of a batch."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import keystr

from jax_sdprp.problem.arrays import ShapeError
from jax_sdprp.vector import PyTree

ONE_START = (
    "To start n problems from one x0, repeat it: jnp.stack([jnp.asarray(x0)] * n), or "
    "jax.tree.map(lambda a: jnp.stack([jnp.asarray(a)] * n), x0) for a pytree."
)


def batch_shape(leaves: dict[Any, Any]) -> tuple[int, ...]:
    """The leading axis of x0, from its leaves by path."""
    shapes = {f"x0{keystr(path)}": leaf.shape for path, leaf in leaves.items()}
    sizes = {shape[:1] for shape in shapes.values()}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(
            "Every leaf of x0 needs a leading axis with one entry for each problem, but their "
            f"shapes are {shapes}. {ONE_START}"
        )
    return sizes.pop()


@contextlib.contextmanager
def naming_the_batch(size: int) -> Iterator[None]:
    """Where an input does not fit the batch, say that x0 set its size: the fault may be there."""
    try:
        yield
    except ShapeError as error:
        raise ValueError(
            f"{error} The leading axis of x0 says that there are {size} problems. {ONE_START}"
        ) from None


def arg_axes(args: PyTree, prefix: PyTree, size: int) -> list[int | None]:
    """For each leaf of args, its batch axis, or None if the problems share it."""
    prefix = tuple(prefix) if isinstance(prefix, list) else prefix
    structure: Any
    axes, structure = jax.tree.flatten(prefix, is_leaf=lambda axis: axis is None)
    try:
        parts = structure.flatten_up_to(args)
    except ValueError:
        raise ValueError(
            f"args_axes = {prefix!r} is not a prefix of args, {jax.tree.structure(args)}."
        ) from None
    spread = [axis for axis, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]
    leaves = jax.tree.leaves_with_path(args)
    return [
        _check_axis(f"args{keystr(path)}", leaf, axis, size)
        for (path, leaf), axis in zip(leaves, spread, strict=True)
    ]


def _check_axis(name: str, leaf: Any, axis: Any, size: int) -> int | None:
    if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int)):
        raise ValueError(f"args_axes must hold integers or None, not {axis!r}.")
    if axis is None or not isinstance(leaf, jax.Array | np.ndarray) or not leaf.ndim:
        return None
    if not -leaf.ndim <= axis < leaf.ndim or leaf.shape[axis] != size:
        raise ShapeError(
            f"{name} has shape {leaf.shape}, but its axis {axis} must have one entry for each of "
            f"the {size} problems. If they share it, give it None in args_axes."
        )
    return axis
