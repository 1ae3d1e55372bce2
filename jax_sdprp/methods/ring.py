"""A few vectors in a ring: a `Vector` whose leaves have one more axis, in front."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.sharding import on_one_device
from jax_sdprp.vector import Vector, reduce

SMALL_LEAF = 8  # up to this size, plain sums and selections beat products and indexing
UNROLLED_LEAF, MAX_UNROLLED = 4096, 12  # from this size, so many rows are written out: one sweep


def empty(x: Vector, length: int) -> Vector:
    return x.full(0).map(lambda leaf: jax.lax.broadcast(leaf, (length,)))


def row(ring: Vector, slot: Array) -> Vector:
    def leaf_row(rows: Array) -> Array:
        if on_one_device(rows):
            return jax.lax.dynamic_index_in_dim(rows, slot, 0, False, allow_negative_indices=False)
        return jnp.sum(jnp.where(_here(slot, rows), rows, 0), axis=0)  # a gather may not shard

    return ring.map(leaf_row)


def dots(ring: Vector, vectors: Sequence[Vector], dtype: Any) -> list[Array]:
    """For each of the vectors, its inner products with those of the ring."""

    def leaf_dots(rows: Array, *leaves: Array) -> list[Array]:
        if _is_unrolled(rows):
            sums = reduce(dtype, [Vector([row * leaf]) for leaf in leaves for row in rows])
            return [jnp.stack(sums[i : i + len(rows)]) for i in range(0, len(sums), len(rows))]
        if _is_matrix(rows):
            matrix = rows.reshape(len(rows), -1)
            return [jnp.matmul(matrix, leaf.ravel(), precision="highest") for leaf in leaves]
        return [jnp.sum(rows * leaf[None], tuple(range(1, rows.ndim))) for leaf in leaves]

    parts = ring.map(leaf_dots, *vectors).leaves
    zero = jnp.zeros(1, dtype)
    return [sum((part[i].astype(dtype) for part in parts), zero) for i in range(len(vectors))]


def combine(ring: Vector, weights: Array) -> Vector:
    """The ring's vectors, weighted and summed."""

    def leaf_sum(rows: Array, weights: Array) -> Array:
        if _is_unrolled(rows):
            return sum((rows[i] * weights[i] for i in range(1, len(rows))), rows[0] * weights[0])
        if _is_matrix(rows):
            flat = jnp.matmul(weights, rows.reshape(len(rows), -1), precision="highest")
            return flat.reshape(rows.shape[1:])
        return jnp.sum(rows * _column(weights, rows), axis=0)

    return ring.map(leaf_sum, weights)


def outer(weights: Array, v: Vector) -> Vector:
    """The ring of v times each weight."""
    return v.map(lambda leaf, weights: _column(weights, leaf[None]) * leaf[None], weights)


def store(ring: Vector, v: Vector, slot: Array) -> Vector:
    def leaf_store(rows: Array, leaf: Array) -> Array:
        if leaf.size > SMALL_LEAF:
            return jax.lax.dynamic_update_index_in_dim(
                rows, leaf, slot, 0, allow_negative_indices=False
            )
        return jnp.where(_here(slot, rows), leaf[None], rows)

    return ring.map(leaf_store, v)


def _is_unrolled(rows: Array) -> bool:
    return (
        len(rows) <= MAX_UNROLLED and rows.size >= len(rows) * UNROLLED_LEAF and on_one_device(rows)
    )


def _is_matrix(rows: Array) -> bool:
    """Whether to flatten a leaf for a matrix product, which on several devices may gather it."""
    return rows.size > len(rows) * SMALL_LEAF and on_one_device(rows)


def _column(values: Array, rows: Array) -> Array:
    return jnp.expand_dims(values, tuple(range(1, rows.ndim)))


def _here(slot: Array, rows: Array) -> Array:
    return _column(jnp.arange(len(rows), dtype=slot.dtype) == slot, rows)
