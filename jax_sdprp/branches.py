"""A branch that stays one under vmap."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.sharding import vary_like

T = TypeVar("T")


def once_if(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if the condition holds, and otherwise the tree.

    It is a loop that runs once. Unlike `lax.cond`, vmap skips that when it holds in no lane. XLA
    may move work that does not read the tree out of the loop, and then it is always done.
    """

    def body(carry: tuple[Array, T]) -> tuple[Array, T]:
        return vary_like((jnp.zeros_like(carry[0]), update(carry[1])), carry)

    return jax.lax.while_loop(lambda carry: carry[0], body, vary_like((condition, tree)))[1]
