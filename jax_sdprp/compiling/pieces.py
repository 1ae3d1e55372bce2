"""Hundreds of leaves on a CPU, where XLA compiles a kernel only once if its code is the same.

A kernel that cuts its own leaf out of the packed vector is unlike all the others. So the vector is
cut, and the gradient joined, a few pieces at a time, in steps that XLA keeps apart.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jax_sdprp import form
from jax_sdprp.compiling import interpreter

MANY, FEW = 64, 8  # beyond so many pieces, so many at a time


def are_used_apart(jaxpr: Any) -> bool:
    """Whether a trace cuts its last input into many leaves, and does more than join them again."""
    cuts = (
        s for s in jaxpr.eqns if s.primitive.name == "split" and s.invars[0] is jaxpr.invars[-1]
    )
    work = sum(step.primitive.name not in ("reshape", "broadcast_in_dim") for step in jaxpr.eqns)
    return not form.is_accelerated() and any(MANY < len(cut.outvars) < work for cut in cuts)


def bind(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "concatenate":
        return [join(inputs, params["dimension"])]
    if name == "split" and len(params["sizes"]) > MANY:
        # A sort keeps XLA from making the whole loop one kernel, which would take it minutes.
        least, most = jnp.sort(inputs[0].ravel()[:2])
        return split(jnp.where(least > most, least, inputs[0]), params["sizes"], params["axis"])
    return interpreter.bind(equation, inputs)


def join(parts: Sequence[Array], axis: int, most: int = MANY) -> Array:
    """`jnp.concatenate`."""
    if len(parts) <= most or form.is_accelerated():
        return jnp.concatenate(parts, axis)
    joined = _apart(lambda groups: [jnp.concatenate(g, axis) for g in groups], _groups(parts))
    return join(joined, axis, FEW)


def split(array: Array, sizes: Sequence[int], axis: int, most: int = MANY) -> list[Array]:
    """`lax.split`."""
    if len(sizes) <= most or form.is_accelerated():
        return list(jax.lax.split(array, sizes, axis))

    def cut(wholes: Sequence[Array]) -> list[Array]:
        pairs = zip(wholes, _groups(sizes), strict=True)
        return [part for whole, group in pairs for part in jax.lax.split(whole, group, axis)]

    return _apart(cut, split(array, list(map(sum, _groups(sizes))), axis, FEW))


def _groups(items: Sequence[Any]) -> list[Sequence[Any]]:
    return [items[i : i + FEW] for i in range(0, len(items), FEW)]


def _apart(function: Callable[[Any], list[Array]], operand: Any) -> list[Array]:
    """A call that XLA fuses with nothing else."""
    first, *rest = jax.jit(function)(operand)
    return [set_xla_metadata(first, inlineable="false"), *rest]
