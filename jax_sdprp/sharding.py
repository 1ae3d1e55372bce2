"""Where arrays are on a mesh of devices. That is part of their type, which a loop must keep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def full_like(leaf: Array, value: Any, dtype: Any = None) -> Array:
    """`jnp.full_like`, which by itself drops an explicit sharding outside `jax.set_mesh`."""
    return placed_like(jnp.full_like(leaf, value, dtype), leaf)


def replicated(leaf: Array) -> Array:
    """The whole array on every device, if its type says that it is sharded."""
    if not is_split(leaf):
        return leaf
    return jax.sharding.reshard(leaf, jax.NamedSharding(jax.typeof(leaf).sharding.mesh, jax.P()))


def placed_like(array: Array, leaf: Array) -> Array:
    """The array, sharded as the leaf's type says."""
    return jax.sharding.reshard(array, jax.typeof(leaf).sharding) if is_split(leaf) else array


def is_split(leaf: Array) -> bool:
    """Whether the array's type says that it is sharded, as it does on a mesh's explicit axes."""
    return any(jax.typeof(leaf).sharding.spec)


def may_be_split(leaf: Any) -> bool:
    if not isinstance(leaf, jax.core.Tracer):
        return isinstance(leaf, jax.Array) and not leaf.is_fully_replicated
    # On a mesh's automatic axes, the type does not say.
    mesh = jax.typeof(leaf).sharding.mesh
    ways = [mesh.shape[axis] for axis in mesh.auto_axes if mesh.shape[axis] > 1]
    return is_split(leaf) or any(size % count == 0 for size in leaf.shape for count in ways)


def on_one_device(leaf: Array) -> bool:
    """Whether the array cannot be sharded, so that reshaping it moves nothing."""
    return jax.device_count() == 1 and jax.typeof(leaf).sharding.mesh.empty


def placement(*trees: Any) -> tuple[Any, frozenset[Any]]:
    """The explicit mesh that the trees are on, if any, and the axes that they vary along."""
    leaves = (leaf for leaf in jax.tree.leaves(trees) if not isinstance(leaf, np.ndarray))
    kinds = list(map(jax.typeof, leaves))
    mesh = next((kind.sharding.mesh for kind in kinds if kind.sharding.mesh.explicit_axes), None)
    return mesh, frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def is_on_mesh(tree: Any) -> bool:
    return placement(tree) != (None, frozenset())


def typed_like(x: Any, *others: Any) -> Any:
    """The types of `vary_like(x, *others)`, for tracing. If they are those of x, it is x itself."""
    wanted = placement(x, others)
    if wanted == (None, frozenset()) or all(placement(leaf) == wanted for leaf in x.leaves):
        return x
    return jax.eval_shape(vary_like, x, *others)


def vary_like(tree: Any, *others: Any) -> Any:
    """Give `tree` the mesh of `others`, and within `shard_map` the axes that they vary along.

    Both are part of an array's type, which a loop's carry must keep. With no mesh it does nothing.
    """
    mesh, wanted = placement(tree, others)

    def vary(leaf: Array) -> Array:
        kind = jax.typeof(leaf)
        if mesh is not None and kind.sharding.mesh.empty:
            leaf = jax.sharding.reshard(leaf, jax.NamedSharding(mesh, jax.P()))
        missing = tuple(wanted - kind.manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree)
