"""Matrix products ask for the highest precision, which a CPU is better off without.

An accelerator needs the request, or it drops bits. A CPU keeps them all in any case. But from jax
0.12, given the request, it multiplies a matrix by a vector in a plain loop, ten times more slowly.
So code is traced with the request, which is then taken out of what only a CPU will run.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun

from jax_sdprp import form
from jax_sdprp.compiling import interpreter
from jax_sdprp.vector import PyTree

_HIGHEST = (jax.lax.Precision.HIGHEST,) * 2

# JAX remembers what it has made of each jaxpr, so a body that is shared must stay shared.
_copies: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For tracing a user's code: its matrix products keep all their bits, unless they ask not to.

    By default a GPU keeps 10 bits of float32 in a product of two matrices, and a TPU 7. Under vmap,
    the user's or our own, a product with a vector becomes such a product too.
    """
    with jax.default_matmul_precision("highest"):
        yield


def for_cpu(traced: Any) -> Callable[..., PyTree]:
    """A jitted function as it was traced, for code that no other platform will run."""
    return _as_function(_without_requests(traced.jaxpr), traced.out_info)


def for_any_platform(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, which loses its requests if it is compiled for a CPU."""
    if form.is_accelerated():
        return function(*operands)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
    as_it_is = _as_function(closed, shapes)
    if closed.effects or not _has_request(closed.jaxpr):  # under vmap, a branch can have no effect
        return as_it_is(*operands)
    on_cpu = _as_function(_without_requests(closed), shapes)
    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=as_it_is)


def _as_function(closed: Any, outputs: PyTree) -> Callable[..., PyTree]:
    structure, flat = jax.tree.structure(outputs), jaxpr_as_fun(closed)
    return lambda *operands: jax.tree.unflatten(structure, flat(*jax.tree.leaves(operands)))


def _is_request(equation: Any) -> bool:
    return equation.primitive is jax.lax.dot_general_p and equation.params["precision"] == _HIGHEST


def _has_request(jaxpr: Any) -> bool:
    return any(map(_is_request, interpreter.equations(jaxpr)))


def _without_requests(body: Any) -> Any:
    """Of a jaxpr, open or closed."""

    def plain(equation: Any) -> Any:
        if not _is_request(equation):
            return equation
        return equation.replace(params=equation.params | {"precision": None})

    if body not in _copies and _has_request(getattr(body, "jaxpr", body)):
        _copies[body] = interpreter.rewritten(body, _without_requests, plain)
    return _copies.get(body, body)
