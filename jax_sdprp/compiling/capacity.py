"""Refusing at once what the device cannot hold.

Inside `jit`, where the operands will be is not yet known. Only what could fit nowhere is refused.
"""

import math
import os
from typing import Any

import jax

from jax_sdprp.compiling import cache, devices
from jax_sdprp.vector import PyTree

SURELY_FITS = 2**28  # bytes; for less, no device is asked
UNKNOWN = 2**36  # assumed where neither the device nor the system says


def require_room(size: int, what: str, cure: str, operands: PyTree, like: PyTree = ()) -> None:
    """Raise an error if the devices that `operands` are on cannot hold `size` bytes.

    Those bytes are sharded as the arrays of `like` are. With none, each device holds them all.
    """
    if size <= SURELY_FITS:
        return
    leaves = [leaf for leaf in jax.tree.leaves(like) if leaf.size]
    weights = [leaf.size * leaf.dtype.itemsize for leaf in leaves]
    held = sum(weight / _shards(leaf) for weight, leaf in zip(weights, leaves, strict=True))
    shards = sum(weights) / held if leaves else 1
    candidates = devices.running(operands) or filter(None, (devices.default(), devices.host()))
    local = [device for device in candidates if device.process_index == jax.process_index()]
    available = max((_available(device, shards) for device in local), default=math.inf)
    if size > available:
        raise ValueError(
            f"{what} needs {size / 1e9:,.0f} GB, but there are only {available / 1e9:,.0f} where "
            f"it would be held. {cure}"
        )


def _shards(leaf: Any) -> int:
    """Into how many parts the array is cut; if that cannot be seen, the most that it can be."""
    if devices.is_committed(leaf):
        return leaf.size // math.prod(leaf.sharding.shard_shape(leaf.shape))
    if cache.is_direct():
        return 1
    sharding = jax.typeof(leaf).sharding
    if sharding.mesh.empty:  # `in_shardings` may yet spread it over every device
        return jax.device_count(devices.default().platform)
    named = {*jax.tree.leaves(tuple(sharding.spec)), *sharding.mesh.auto_axes}
    return math.prod(sharding.mesh.shape[axis] for axis in named)


def _available(device: Any, shards: float) -> float:
    """The bytes that devices like this one have for something that is cut into `shards`."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit * shards
    try:  # the CPU devices of a process share its memory
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        memory = UNKNOWN
    return memory * min(shards, jax.process_count())
