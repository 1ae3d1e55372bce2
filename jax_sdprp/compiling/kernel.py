"""Small problems on a CPU, where launching kernels costs more than running them.

XLA compiles a loop into one kernel, unless it calls a library. That makes a pass over a small
problem about ten times faster. And one such problem after another beats the lockstep of `vmap`,
because each stays in the cache and none waits for the slowest. What it takes before jax 0.12 is in
`older_jax.py`. On a CPU, problems of every size also pass through `products.py` here.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
from jax import Array

from jax_sdprp import form
from jax_sdprp.compiling import cache, interpreter, older_jax, products
from jax_sdprp.compiling.tracing import functions_in, is_function
from jax_sdprp.vector import PyTree, Vector

MAX_ARRAY = 32_768  # from so many elements, lockstep can use threads, and share them among lanes
MAX_VARIABLES = 8000  # from so many, a pass gains more from threads than from being one kernel
_FACTORISATIONS = {
    p.name for p in vars(jax.lax.linalg).values() if isinstance(p, jax.extend.core.Primitive)
}


def fused(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, inside a trace. It must close over no traced value."""
    general = cache.program(function, *operands)
    if not _on_one_cpu(operands):
        return products.for_any_platform(general, *operands)
    if (small := _trace_if_small(general, operands)) is not None:
        # Not the function itself: under vmap, jit would trace it again.
        return _single(products.for_cpu(small), general)(*operands)
    traced = general.trace(*operands)
    if traced.jaxpr.effects:  # which what is not yet traced could not declare
        return general(*operands)
    return form.by_platform(jax.jit(products.for_cpu(traced)), general, *operands)


def whole_program(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `fused`, for a function that will be a program, neither exported nor transformed."""

    @functools.wraps(function)
    def program(*operands: PyTree) -> PyTree:
        if form.is_accelerated() or jax.config.values["jax_disable_jit"]:
            return function(*operands)
        general = jax.jit(functools.partial(function))  # JAX keeps traces while a function lasts
        must_ask = older_jax.IS_NEEDED and _on_one_cpu(operands)
        if must_ask and (small := _trace_if_small(general, operands)) is not None:
            return older_jax.as_one_kernel(products.for_cpu(small), operands)
        return products.for_cpu(general.trace(*operands))(*operands)

    return program


def is_small(function: Callable[..., PyTree], *operands: PyTree) -> bool:
    """Whether vmap would take the lanes of `fused` one after another."""
    general = cache.program(function, *operands)
    return _on_one_cpu(operands) and _trace_if_small(general, operands) is not None


def is_automatic(x: Vector) -> bool:
    """Whether a loop over such vectors becomes one kernel unasked, and gains by it."""
    return not older_jax.IS_NEEDED and x.size < MAX_VARIABLES and _on_one_cpu(x)


def _trace_if_small(function: Any, operands: PyTree) -> Any:
    """The jitted function as it was traced, or None if it is not small."""
    operands = jax.tree.map(older_jax.without_scatters, operands, is_leaf=is_function)
    traced = function.trace(*operands)
    closed = traced.jaxpr
    users = [user.code.jaxpr for user in functions_in(operands)]
    small = _has_small_arrays(closed.jaxpr) and not any(map(_is_slow_to_call, users))
    return traced if small and not closed.effects and older_jax.can_hold(closed.jaxpr) else None


def _has_small_arrays(jaxpr: Any) -> bool:
    steps = interpreter.equations(jaxpr)
    sizes = (getattr(v.aval, "size", 0) for step in steps for v in (*step.invars, *step.outvars))
    return all(isinstance(size, int) and size < MAX_ARRAY for size in sizes)


def _is_slow_to_call(jaxpr: Any) -> bool:
    """Whether it calls the host, or a library in a loop. Lockstep does that once for all lanes."""
    loops = (e for e in interpreter.equations(jaxpr) if e.primitive.name in ("scan", "while"))
    bodies = (body for loop in loops for body in jax.extend.core.jaxprs_in_params(loop.params))
    in_loop = any(interpreter.uses(body, _FACTORISATIONS) for body in bodies)
    return in_loop or interpreter.uses(jaxpr, ["pure_callback"])


def _on_one_cpu(operands: PyTree) -> bool:
    if jax.config.values["jax_disable_jit"] or jax.device_count() > 1 or form.is_accelerated():
        return False
    return all(older_jax.is_plain(jax.typeof(leaf)) for leaf in jax.tree.leaves(operands))


def _single(small: Callable[..., PyTree], general: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`small` alone, which under vmap takes the lanes one after another.

    The program may yet be compiled for an accelerator, which gets `general`.
    """

    def on_cpu(*operands: PyTree) -> PyTree:
        return older_jax.as_one_kernel(small, operands)

    @jax.custom_batching.custom_vmap
    def single(*operands: PyTree) -> PyTree:
        return form.by_platform(jax.jit(on_cpu), general, *operands)

    @single.def_vmap
    def in_turn(lanes: int, batched: PyTree, *operands: PyTree) -> tuple[PyTree, PyTree]:
        flags = jax.tree.leaves(batched)

        def each(*operands: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(operands)

            def lane(own: list[Array | None]) -> PyTree:
                pairs = zip(own, leaves, strict=True)
                return small(
                    *jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])
                )

            return jax.lax.map(lane, [a if b else None for a, b in zip(leaves, flags, strict=True)])

        plain = isinstance(lanes, int) and lanes > 0
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
        output = (_single(each, jax.vmap(general, axes)) if plain else each)(*operands)
        return output, jax.tree.map(lambda _: True, output)

    return single
