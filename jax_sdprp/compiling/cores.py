"""Every core of a CPU. XLA runs a loop on one, so each core gets its own call and thread."""

import contextlib
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jax_sdprp import form
from jax_sdprp.compiling import cache, devices, interpreter
from jax_sdprp.vector import PyTree

T = TypeVar("T")

# Where Linux gives a container's time on the CPU and the period of that, in cgroups 2 and 1.
CGROUP = Path("/sys/fs/cgroup")
_QUOTA_FILES = ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]


def usable(jaxprs: list[Any], running: list[Any] | None) -> int:
    """How many threads may run, on those devices, a program that holds these traces."""
    one_cpu = running is not None and [device.platform for device in running] == ["cpu"]
    if not (one_cpu and cache.is_direct()) or jax.config.values["jax_disable_jit"]:
        return 1
    outputs = (output.aval for jaxpr in jaxprs for output in jaxpr.outvars)
    has_keys = not all(isinstance(output.dtype, np.dtype) for output in outputs)
    if has_keys or any(map(_may_call_the_host, jaxprs)):
        return 1
    return available()


def available() -> int:
    """The cores that this process may use: within its affinity, and its container's quota."""
    count = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for names in _QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
            quota, period = map(int, " ".join((CGROUP / n).read_text() for n in names).split())
            if quota > 0:
                return min(count, math.ceil(quota / period))
    return count


def _may_call_the_host(jaxpr: Any) -> bool:
    """Whether it has an effect or a callback of any kind, which may not be safe in threads."""
    names = (equation.primitive.name for equation in interpreter.equations(jaxpr))
    return bool(jaxpr.effects) or any("callback" in name for name in names)


def compiled(
    function: Callable[..., PyTree], *operands: PyTree, threads: int
) -> Callable[..., PyTree]:
    """A program for that many threads, under this one's settings. It uses up its first operand."""
    jitted = cache.program(function, *operands, donate=1)
    if threads == 1:
        return jitted
    leaves = jax.tree.leaves(operands)
    settings = jax.enable_x64.value, form.is_accelerated(), devices.default()
    places = (leaf.sharding if devices.is_committed(leaf) else None for leaf in leaves)
    key = jitted, *settings, jax.sharding.get_mesh(), *places, *map(jax.typeof, leaves)
    return cache.remember(key, lambda: jitted.lower(*operands).compile())


def in_threads(work: Callable[[int, threading.Event], T], count: int) -> list[T]:
    """`work(number, interrupted)` for each number. If this thread raises, the event is set."""
    x64, device, interrupted = jax.enable_x64.value, jax.default_device.value, threading.Event()

    def elsewhere(number: int) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return work(number, interrupted)

    with ThreadPoolExecutor(max(count - 1, 1)) as pool:
        try:
            others = pool.map(elsewhere, range(1, count))
            return [work(0, interrupted), *others]
        finally:
            interrupted.set()


def join(shares: list[PyTree], size: int) -> PyTree:
    """`size` rows, from equal shares of them. The last may overlap the one before."""

    def rows(*arrays: Any) -> np.ndarray:
        *others, last = map(np.asarray, arrays)
        return np.concatenate([*others, last[len(arrays) * len(last) - size :]])

    if len(shares) == 1:
        return shares[0]
    joined = jax.tree.map(rows, *shares)
    if any(map(devices.is_committed, jax.tree.leaves(shares[0]))):
        return jax.device_put(joined, jax.tree.map(lambda leaf: leaf.sharding, shares[0]))
    # For many arrays, a program that returns them is quicker than `device_put`.
    return cache.call(_identity, joined)


def _identity(tree: PyTree) -> PyTree:
    return tree
