"""Branches and loops on a state. They carry it bare, and keep the types that a mesh gives it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp import form
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State
from jax_sdprp.vector import PyTree

Carry = tuple[Any, ...]  # a state, and whatever goes with it


def branch(condition: Array, state: State, *bodies: Callable[[State], State]) -> State:
    """`lax.cond` on a state."""

    def on_bare(body: Callable[[State], State]) -> Callable[[State], State]:
        return lambda old: vary_like(body(old.within(state.constants)).bare(), old)

    return jax.lax.cond(condition, *map(on_bare, bodies), state.bare()).within(state.constants)


def repeat(going: Callable[..., Array], body: Callable[..., Carry], *first: Any) -> Carry:
    """`lax.while_loop` on a state and what follows it, which both functions take as arguments."""
    # On an accelerator, each scalar that crosses the edge of a loop alone costs a kernel launch.
    constants, packed = first[0].constants, form.is_accelerated()

    def close(carry: Carry) -> PyTree:
        carry = carry[0].bare(), *carry[1:]
        return Bundle.of(carry, 1) if packed else carry

    def opened(carry: PyTree) -> Carry:
        carry = carry.open() if packed else carry
        return carry[0].within(constants), *carry[1:]

    return opened(
        jax.lax.while_loop(
            lambda carry: going(*opened(carry)),
            lambda carry: vary_like(close(body(*opened(carry))), carry),
            vary_like(close(first)),
        )
    )


def at_most_once(condition: Array, body: Callable[..., Carry], *first: Any) -> Carry:
    """`body` if the condition holds. Unlike a branch, vmap skips it when it holds in no lane."""

    def run(*carry: Any) -> Carry:
        return *body(*carry[:-1]), jnp.zeros_like(carry[-1])

    return repeat(lambda *carry: carry[-1], run, *first, condition)[:-1]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag; under vmap, whether it is set in any of the lanes."""
    return flag


@in_any_lane.def_vmap
def _across_lanes(lanes: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags, axis=0)), False
