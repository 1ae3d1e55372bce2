"""A pytree in few arrays. Each array that crosses the edge of a program has a fixed price."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.sharding import on_one_device
from jax_sdprp.vector import PyTree

MAX_JOINED = 512  # passing an array to a program costs about as much as copying this many numbers


class Layout(NamedTuple):
    structure: Any
    shapes: tuple[tuple[int, ...], ...]  # of its leaves
    dtypes: tuple[Any, ...]
    groups: tuple[tuple[int, ...], ...]  # which of them make up each array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """The small leaves of each dtype joined into one array, and the others as they are."""

    arrays: list[Array]
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, most: int = MAX_JOINED) -> Self:
        """`most` is the size of the largest leaf to be joined."""
        leaves, structure = jax.tree.flatten(tree)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        groups: dict[Any, list[int]] = {}
        for i, leaf in enumerate(leaves):
            small = isinstance(leaf.dtype, np.dtype) and leaf.size <= most and on_one_device(leaf)
            kind = "int32" if leaf.dtype == bool and not leaf.ndim else leaf.dtype.name
            groups.setdefault(kind if small else i, []).append(i)
        arrays = [
            jnp.concatenate([leaves[i].astype(kind).ravel() for i in group])
            if group[1:]
            else leaves[group[0]]
            for kind, group in groups.items()
        ]
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(arrays, Layout(structure, shapes, dtypes, tuple(map(tuple, groups.values()))))

    def open(self) -> PyTree:
        structure, shapes, dtypes, groups = self.layout
        leaves = {}
        for group, array in zip(groups, self.arrays, strict=True):
            ends = list(itertools.accumulate(math.prod(shapes[i]) for i in group))
            for i, start, end in zip(group, [0, *ends], ends, strict=False):
                leaves[i] = (
                    jax.lax.slice(array, [start], [end]).reshape(shapes[i]).astype(dtypes[i])
                    if group[1:]
                    else array
                )
        return jax.tree.unflatten(structure, map(leaves.get, range(len(shapes))))
