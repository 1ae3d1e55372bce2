"""One number that tells, inside compiled code, whether some arrays have changed."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.pseudorandom import scramble


def checksum(arrays: list[Array]) -> Array:
    """A uint32 that depends on every bit of the arrays, and on where it is."""
    total = jnp.zeros((), jnp.uint32)
    for bits in map(_bits, arrays):
        position = jnp.arange(bits.size, dtype=jnp.uint32).reshape(bits.shape)
        total = _mix(total) + jnp.sum(_mix(bits + _mix(position)), dtype=jnp.uint32)
    return total


def _mix(bits: Array) -> Array:
    return scramble(scramble(bits, 16), 16)


def _bits(array: Array) -> Array:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    wide = array if array.dtype.itemsize >= 4 else jnp.asarray(array, jnp.float32)
    return jax.lax.bitcast_convert_type(wide, jnp.uint32)
