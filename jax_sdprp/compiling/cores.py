"""Every core of a CPU. XLA runs a loop on one, so each core gets its own call and thread."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jax_sdprp.compiling import cache, interpreter
from jax_sdprp.vector import PyTree

_CALLBACKS = ("pure_callback", "io_callback", "debug_callback", "debug_print")  # may not be safe


def usable(jaxpr: Any) -> int:
    """How many threads may run a program that holds this trace, and returns its outputs."""
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not (one_cpu and cache.is_direct()) or jax.config.values["jax_disable_jit"]:
        return 1
    has_keys = not all(isinstance(output.aval.dtype, np.dtype) for output in jaxpr.outvars)
    if has_keys or interpreter.uses(jaxpr, _CALLBACKS):
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_out(function: Callable[..., PyTree], size: int, share: int, *operands: PyTree) -> PyTree:
    """`size` rows, from calls of `function(first, *operands)` that each give `share` of them."""
    x64 = jax.enable_x64.value
    jitted = cache.program(function, np.int32(0), *operands)
    # It is compiled here, under this thread's settings.
    key = jitted, x64, *map(jax.typeof, jax.tree.leaves(operands))
    program = cache.remember(key, lambda: jitted.lower(np.int32(0), *operands).compile())

    def rows(start: int) -> PyTree:
        first = min(start, size - share)  # the last share overlaps the one before
        with jax.enable_x64(x64):
            return jax.tree.map(
                lambda a: np.asarray(a)[start - first :], program(np.int32(first), *operands)
            )

    starts = range(0, size, share)
    with ThreadPoolExecutor(len(starts) - 1) as pool:
        others = pool.map(rows, starts[1:])
        parts = [rows(0), *others]
    # For many arrays, a program that returns them is quicker than `device_put`.
    return cache.call(
        _identity, jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts), effort=0
    )


def _identity(tree: PyTree) -> PyTree:
    return tree
