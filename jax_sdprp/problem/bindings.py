"""The outside values that a function reads, so that a stale program is never reused."""

import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np


def same(old: Any, new: Any) -> bool:
    plain = type(old) is type(new) and isinstance(old, int | float | str)
    return old is new or (plain and old == new)


def reads(roots: list[Any]) -> Iterator[tuple[Hashable, Any]]:
    """The globals, closure variables and attributes that these objects may read.

    They are compiled in as constants, so rebinding one must compile again. The walk follows
    functions and objects from the roots' own modules, and stays out of libraries.
    """
    pending = [part for root in roots for part in _unwrap(root)]
    own = set(map(id, pending))
    modules = {getattr(part, "__module__", None) for part in pending} - {None, "builtins"}
    seen = set()
    while pending:
        owner = pending.pop()
        if id(owner) in seen:
            continue
        seen.add(id(owner))
        for name, value in _bindings(owner):
            if id(value) not in own:
                yield (id(owner), name), value
            if not _is_data(value):
                pending += [p for p in _unwrap(value) if getattr(p, "__module__", 0) in modules]


def _is_data(value: Any) -> bool:
    """Whether the walk stops here."""
    return isinstance(value, jax.Array | np.ndarray | type | types.ModuleType)


def _unwrap(value: Any) -> list[Any]:
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        parts = (value.func, *value.args, *value.keywords.values())
        return [inner for part in parts if not _is_data(part) for inner in _unwrap(part)]
    return [value]


def _bindings(owner: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(owner, types.FunctionType):
        yield from list(getattr(owner, "__dict__", {}).items())
        for name in getattr(type(owner), "__slots__", ()):
            yield name, getattr(owner, name, None)
        if isinstance(call := getattr(type(owner), "__call__", None), types.FunctionType):  # noqa: B004
            yield "__call__", call
        return
    for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    for name in _names(owner.__code__) & owner.__globals__.keys():
        yield name, owner.__globals__[name]


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*nested)
