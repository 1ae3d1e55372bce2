"""`jax.jit` for inputs that mix arrays with functions, strings and other objects."""

import collections
import dataclasses
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_sdprp.problem.arrays import is_array
from jax_sdprp.problem.bindings import reads, same
from jax_sdprp.vector import PyTree

MAX_PROGRAMS = 128  # compiled programs kept; the least recently used goes first

_programs: collections.OrderedDict[Hashable, "_Program"] = collections.OrderedDict()
_lock = threading.RLock()


@dataclasses.dataclass(frozen=True)
class Held:
    """A number or an array that is compiled in as it is. An array has no hash, so no cache."""

    value: Any
    kind: type  # since 1.0 == np.float32(1)


def hold(leaf: Any) -> Any:
    """The leaf, kept from being traced if it is data on the host."""
    data = isinstance(leaf, float | complex) or is_array(leaf)
    return Held(leaf, type(leaf)) if data and not isinstance(leaf, jax.Array) else leaf


def call_compiled(body: Callable[[Any], PyTree], inputs: PyTree, trace_ints: bool) -> PyTree:
    """`body(inputs)`, compiled. Arrays and Python numbers are traced; the rest is static."""
    leaves, structure = jax.tree.flatten(inputs)
    dynamic = tuple(_is_dynamic(leaf, trace_ints) for leaf in leaves)
    arrays = [leaf for leaf, traced in zip(leaves, dynamic, strict=True) if traced]
    others = [leaf for leaf, traced in zip(leaves, dynamic, strict=True) if not traced]

    def on_arrays(arrays: list[Any]) -> PyTree:
        sources = iter(others), map(jnp.asarray, arrays)
        return body(jax.tree.unflatten(structure, [next(sources[traced]) for traced in dynamic]))

    return _find((body, structure, dynamic), others).run(on_arrays, arrays, others)


def _is_dynamic(leaf: Any, trace_ints: bool) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        if isinstance(leaf, np.integer):
            return trace_ints
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, jax.Array | float | complex) or (trace_ints and type(leaf) is int)


class _Envelope:
    """Carries a function through jit, which neither compares it nor keeps it."""

    def __init__(self, function: Callable[[list[Any]], PyTree] | None) -> None:
        self.function = function

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Envelope)


def _new_jit() -> Callable[..., PyTree]:
    def jax_sdprp(envelope: Any, arrays: list[Any]) -> PyTree:
        return envelope.function(arrays)

    return jax.jit(jax_sdprp, static_argnums=0)


class _Program:
    """One jitted function, and the outside values that went into it."""

    def __init__(self, parts: list[Any]) -> None:
        self.references = [self._watch(part) for part in parts]
        self.alive = True
        self.reads: dict[Hashable, Any] = {}
        self.jitted: Any = _new_jit()

    def _watch(self, part: Any) -> Any:
        """A weak reference if there can be one: a closure may hold tracers, which must not leak."""
        try:
            return weakref.ref(part, self._release)
        except TypeError:
            return part

    def _release(self, _: Any) -> None:
        self.alive, self.reads, self.jitted = False, {}, None

    def run(self, function: Callable[..., PyTree], arrays: list[Any], others: list[Any]) -> PyTree:
        others = [
            leaf
            for leaf in others
            if isinstance(leaf, types.MethodType) or not _hashes_by_value(leaf)
        ]
        before = dict(reads(others))
        if any(not same(value, before.get(name)) for name, value in self.reads.items()):
            self.jitted = _new_jit()

        def tracing(arrays: list[Any]) -> PyTree:
            output = function(arrays)
            # A name that the function rebinds as it runs is a counter, not an input.
            self.reads = {k: v for k, v in reads(others) if k in before and same(v, before[k])}
            return output

        envelope = _Envelope(tracing)
        try:
            return self.jitted(envelope, arrays)
        finally:
            envelope.function = None


def _find(key: Hashable, others: list[Any]) -> _Program:
    """The program for these static leaves. It is dropped when one of them is."""
    marks: list[Any] = []
    watched = []
    for leaf in others:
        if isinstance(leaf, types.MethodType):
            parts = [leaf.__func__, leaf.__self__]
        elif _hashes_by_value(leaf):
            marks.append((type(leaf), leaf))
            continue
        elif callable(leaf) or type(leaf).__hash__ is object.__hash__:
            parts = [leaf]
        else:  # a set, say: there is no telling whether it has changed
            return _Program([])
        marks.append(tuple(map(id, parts)))
        watched += parts
    key = (key, *marks)

    with _lock:
        program = _programs.pop(key, None)
        if program is None or not program.alive:  # an id can outlive its object
            program = _Program(watched)
        _programs[key] = program
        if len(_programs) > MAX_PROGRAMS:
            _programs.popitem(last=False)
    return program


def _hashes_by_value(leaf: Any) -> bool:
    try:
        hash(leaf)
    except TypeError:
        return False
    return type(leaf).__hash__ is not object.__hash__
