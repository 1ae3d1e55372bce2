"""Refusing at once what the device cannot hold."""

import os

import jax

SURELY_FITS = 2**28  # bytes; for less, no device is asked
UNKNOWN = 2**36  # assumed where neither the device nor the system says


def require_room(size: int, what: str, cure: str) -> None:
    """Raise an error if `size` bytes are more than all the devices have."""
    if size > SURELY_FITS and size > (available := _available()):
        raise ValueError(
            f"{what} needs {size / 1e9:,.0f} GB, but there are only {available / 1e9:,.0f}. {cure}"
        )


def _available() -> int:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit * jax.device_count()
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    except (AttributeError, ValueError):
        return UNKNOWN
