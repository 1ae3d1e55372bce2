"""Irregular numbers that compile inline, as `jax.random` does not, and follow any sharding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.sharding import full_like
from jax_sdprp.vector import Vector


def scramble(bits: Array, shift: int = 15) -> Array:
    """One round of Knuth's multiplicative hash, on uint32."""
    return (bits ^ (bits >> shift)) * np.uint32(2654435761)


def uniform(x: Vector, seed: Array) -> Vector:
    """Numbers in (-0.5, 0.5), by a hash of the seed and each variable's place."""

    def numbers(leaf: Array, number: int) -> Array:
        hashed = full_like(leaf, number, jnp.uint32) + seed.astype(jnp.uint32) * 65599
        for axis in range(leaf.ndim):
            shape = [size if i == axis else 1 for i, size in enumerate(leaf.shape)]
            hashed = scramble(hashed) + jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
        return ((scramble(scramble(hashed)) >> 16).astype(leaf.dtype) + 0.5) / 2**16 - 0.5

    return Vector(numbers(leaf, number) for number, leaf in enumerate(x.leaves))


def signs(x: Vector, seed: Array) -> Vector:
    """Random signs, with magnitudes a little over 1. With exactly ±1, a sum could cancel."""
    z = uniform(x, seed)
    return x.full(1).where(z > 0, -1) + z * 0.5
