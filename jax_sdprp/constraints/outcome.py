"""The fields that a result has only with constraints."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints.reading import Rows
from jax_sdprp.result import Result
from jax_sdprp.vector import Vector, max_norm


def with_rows(
    result: Result, rows: Rows, c: Vector, multipliers: Vector, was_feasible: Array
) -> Result:
    """c has the rows' values at the result's x."""
    excess = abs(rows.excess(c))
    violation = max_norm(excess, result.fun.dtype)
    return dataclasses.replace(
        result,
        multipliers=rows.packing.tree(multipliers),
        violation=jnp.where(result.nfev > 0, violation, result.fun),  # which is then NaN
        _worst=_position(violation, jax.tree.leaves(rows.packing.tree(excess))),
        _was_feasible=was_feasible,
    )


def _position(value: Array, leaves: list[Array]) -> Array:
    """Of an entry with that value, through all the leaves. `argmax` would gather a sharded one."""
    found, before = jnp.int32(0), 0
    for leaf in leaves:
        positions = jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape) + before
        matches = jnp.where(leaf.astype(value.dtype) == value, positions, 0)
        found, before = jnp.maximum(found, jnp.max(matches, initial=0)), before + leaf.size
    return found
