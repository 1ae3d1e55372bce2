"""float64 for one solve, in a program that otherwise runs JAX in float32.

JAX (0.10 to 0.12) remembers how it converted a NumPy array for as long as any trace holds the
conversion, and reuses it whatever the x64 setting has since become. So a jitted function that
closes over a float64 array fails under whichever setting comes second. Dropping the traces cures
it, and is done only when one of the user's arrays is seen to be held.
"""

import contextlib
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jax_sdprp.problem.bindings import reads

MAX_LEAVES = 256  # a larger container, such as a log of visited points, is too slow to check


@contextlib.contextmanager
def enabled(*roots: Any) -> Iterator[None]:
    """`jax.enable_x64(True)`, for code that uses the functions and data in `roots`."""
    if jax.enable_x64.value:
        yield
        return
    with jax.enable_x64(True):
        reachable = _reachable(roots)
        _release(reachable)
        try:
            yield
        finally:
            _release(reachable)


def detached(value: Any) -> Any:
    """An array, or a trace at every depth, with copies for the user's NumPy arrays.

    A program that is kept must hold only these, or it would keep their conversions alive.
    """
    if isinstance(value, np.ndarray):
        return jnp.asarray(np.array(value))
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_detach_equations(value.jaxpr), list(map(detached, value.consts)))
    return _detach_equations(value) if isinstance(value, Jaxpr) else value


def _detach_equations(jaxpr: Any) -> Any:
    def param(value: Any) -> Any:
        if type(value) is tuple:  # the branches of a cond
            return tuple(map(param, value))
        return detached(value) if isinstance(value, ClosedJaxpr | Jaxpr) else value

    equations = [e.replace(params={k: param(v) for k, v in e.params.items()}) for e in jaxpr.eqns]
    return jaxpr.replace(eqns=equations)


def _reachable(roots: tuple[Any, ...]) -> list[Any]:
    """What the roots may read, looking through `jax.jit`, `jax.grad` and other wrappers."""
    found: dict[int, Any] = {}
    pending = _leaves(roots)
    while pending:
        values = pending + _leaves(value for _, value in reads(pending))
        new = {id(value): value for value in values if id(value) not in found}
        found |= new
        pending = [value.__wrapped__ for value in new.values() if _wraps_user_code(value)]
    return list(found.values())


def _wraps_user_code(value: Any) -> bool:
    if not (isinstance(value, types.FunctionType) or _is_jitted(value)):
        return False
    library = str(value.__module__).partition(".")[0] in ("jax", "numpy", "scipy")
    return hasattr(value, "__wrapped__") and not library


def _is_jitted(value: Any) -> bool:
    return hasattr(type(value), "clear_cache") and hasattr(type(value), "lower")


def _leaves(values: Iterable[Any]) -> list[Any]:
    found = []
    for value in values:
        with contextlib.suppress(TypeError, ValueError):  # a dict whose keys cannot be sorted
            leaves = jax.tree.leaves(value)
            found += leaves if len(leaves) <= MAX_LEAVES else []
    return found


def _release(reachable: list[Any]) -> None:
    """Drop the traces that hold these arrays: the user's own if that will do, or else all."""
    arrays = [leaf for leaf in reachable if _is_wide(leaf)]
    if not arrays or not _held(arrays):
        return
    for function in filter(_is_jitted, reachable):
        function.clear_cache()
    if _held(arrays):
        jax.clear_caches()


def _is_wide(leaf: Any) -> bool:
    return type(leaf) is np.ndarray and leaf.dtype in (np.float64, np.int64, np.complex128)


def _held(arrays: list[np.ndarray]) -> bool:
    """Whether the conversion of any of the arrays outlives a new trace that uses it."""
    conversions = [weakref.ref(const) for const in jax.make_jaxpr(lambda: arrays)().consts]
    return any(conversion() is not None for conversion in conversions)
