"""Reverse-mode derivatives of a function that has only forward ones, such as a `while_loop`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_sdprp.vector import PyTree

COLUMNS = 64  # of the Jacobian are formed at once, which bounds the memory


def reversible(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, whose derivative is a product with its Jacobian, and so can be transposed."""

    def call(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: Array) -> PyTree:
            return function(*jax.tree.unflatten(structure, leaves))

        wrapped = jax.custom_jvp(flat)
        wrapped.defjvp(functools.partial(_jvp, flat), symbolic_zeros=True)
        return wrapped(*leaves)

    return call


def _jvp(function: Callable[..., PyTree], primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    outputs = function(*primals)
    moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and t.size]
    jacobians = [_jacobian(function, primals, i) for i in moving]

    def tangent(output: Array, *columns: Array) -> Any:
        if not _is_inexact(output):
            return np.zeros(output.shape, jax.dtypes.float0)
        terms = (
            jnp.tensordot(tangents[i].ravel().astype(output.dtype), part, 1, precision="highest")
            for i, part in zip(moving, columns, strict=True)
        )
        return sum(terms, jnp.zeros_like(output))

    return outputs, jax.tree.map(tangent, outputs, *jacobians)


def _jacobian(function: Callable[..., PyTree], primals: Any, index: int) -> PyTree:
    """The derivatives by one argument, along a new first axis."""
    at = jnp.asarray(primals[index])
    positions = jnp.arange(at.size)

    def along(position: Array) -> PyTree:
        unit = (positions == position).astype(at.dtype).reshape(at.shape)
        _, change = jax.jvp(
            lambda at: function(*primals[:index], at, *primals[index + 1 :]), (at,), (unit,)
        )
        return jax.tree.map(lambda leaf: leaf if _is_inexact(leaf) else 0, change)

    if at.size <= COLUMNS:
        return jax.vmap(along)(positions)
    return jax.lax.map(along, positions, batch_size=COLUMNS)


def _is_inexact(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)
