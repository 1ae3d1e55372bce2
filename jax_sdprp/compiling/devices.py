"""The devices on which a solve runs. They need not be JAX's first, nor of its default platform."""

import contextlib
from typing import Any

import jax

from jax_sdprp.compiling import cache
from jax_sdprp.vector import PyTree


def running(operands: PyTree) -> list[Any] | None:
    """Those that a program with these operands runs on. None if only an outer trace can know."""
    for leaf in jax.tree.leaves(operands):
        if is_committed(leaf):
            return list(leaf.sharding.device_set)
    if not cache.is_direct():
        return None
    mesh = jax.sharding.get_mesh()
    return [default()] if mesh.empty else list(mesh.devices.flat)


def is_committed(leaf: Any) -> bool:
    """Whether this is an array that was put on its devices, so that programs follow it there."""
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed


def default() -> Any:
    chosen = jax.default_device.value  # a device, the name of a platform, or None
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def as_default(devices: list[Any] | None) -> contextlib.AbstractContextManager[Any]:
    """A context in which the only one of these devices is the default. Of several, none is."""
    if devices is None or len(devices) > 1 or devices == [default()]:
        return contextlib.nullcontext()
    return jax.default_device(devices[0])


def host() -> Any:
    """This process's CPU, or None if JAX was started without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
