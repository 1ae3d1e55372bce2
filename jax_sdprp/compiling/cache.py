"""The one cache. Its keys are traces and shapes, never a user's function, so it cannot be stale."""

import collections
import functools
import gc
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.extend

from jax_sdprp.vector import PyTree

# A solve takes about eight entries, and the least recently used go first.
MIN_ENTRIES, MAX_ENTRIES = 32, 256
# On a CPU, each kernel of a program maps three regions of memory. Linux allows a process 65,530.
MAX_REGIONS = 20_000

T = TypeVar("T")

_entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
# For each owner: its own entries, and a table like this for the next owner.
_owned: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_lock = threading.RLock()


def remember(key: Hashable, make: Callable[[], T], owners: Sequence[Any] = ()) -> T:
    """What is stored under `key`. If nothing is, `make` makes it.

    An entry with `owners` is found only with those same objects, and goes when any of them does.
    """
    with _lock:
        entries, owned = _entries, _owned
        for owner in owners:
            empty: Any = collections.OrderedDict(), weakref.WeakKeyDictionary()
            entries, owned = owned.setdefault(owner, empty)
        if key in entries:
            entries.move_to_end(key)
            return entries[key]
    made = make()  # it may trace, so the lock must not be held
    with _lock:
        stored = entries.setdefault(key, made)
        if len(entries) > MAX_ENTRIES:
            entries.popitem(last=False)
    if not owners and isinstance(made, jax.stages.Wrapped | jax.stages.Compiled):
        _free_regions()
    return stored


def _free_regions() -> None:
    """Drop old programs while the process has too many regions. Only the system knows how many."""
    maps = Path("/proc/self/maps")
    while len(_entries) > MIN_ENTRIES and maps.exists():
        if maps.read_bytes().count(b"\n") <= MAX_REGIONS:
            return
        with _lock:
            for _ in range(len(_entries) // 4):
                _entries.popitem(last=False)
        gc.collect()  # a program is in cycles


def is_direct() -> bool:
    """Whether this code runs outside `jit` and every other transformation."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == jax.extend.core.get_opaque_trace_state()


def program(
    function: Callable[..., PyTree], *operands: PyTree, effort: int | None = None, donate: int = 0
) -> Any:
    """`function`, jitted for operands like these, of which it uses up the first `donate`.

    `effort` lowers XLA's level of optimisation. A program inside a trace can have none.
    """
    leaves, structure = jax.tree.flatten(operands)
    shapes = [getattr(leaf, "shape", None) for leaf in leaves]

    def make() -> Any:
        # JAX's own caches hold on to a function, so each entry has one that can go with it.
        own = functools.wraps(function)(lambda *operands: function(*operands))
        if effort is None or jax.config.values["jax_disable_most_optimizations"]:
            return jax.jit(own, donate_argnums=range(donate))
        options = {"xla_backend_optimization_level": effort}
        return jax.jit(own, donate_argnums=range(donate), compiler_options=options)

    return remember((function, effort, donate, structure, *shapes), make)


def call(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, compiled. `function` is one of this package's, and has no closure."""
    outputs = program(function, *operands)(*operands)
    if is_direct():  # even a JAX array may share its memory with an array that the user can change
        jax.block_until_ready(jax.tree.leaves(outputs)[:1])  # the rest are ready with the first
    return outputs
