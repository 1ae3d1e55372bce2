"""Branches and loops on a state, in the form for a CPU and in that for an accelerator.

Nothing here changes which steps are taken. Each function carries the state without its constants,
and keeps the types that a mesh gives it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp import form
from jax_sdprp.box import Point
from jax_sdprp.compiling import kernel
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State
from jax_sdprp.vector import PyTree, Vector, select

Carry = tuple[Any, ...]  # a state, and whatever goes with it
Update = Callable[[State], State]


def accept_or_reject(
    accept: Array, accepted: Callable[[State, Array], State], rejected: Update, state: State
) -> State:
    """One of the two updates. An accelerator computes both, and tells the first if it is taken.

    It then selects the scalars, the whole point and the line. The other vectors, such as the
    method's memory, are too many to select, so `accepted` must leave them fit for either outcome.
    """
    if not form.is_accelerated():
        return _branch(accept, lambda state: accepted(state, jnp.array(True)), rejected, state)
    yes, no = accepted(state, accept), rejected(state)
    state = _select_scalars(accept, yes, no)
    direction, free, aux = select(
        accept, (yes.direction, yes.free, yes.aux), (no.direction, no.free, no.aux)
    )
    # x and g can be overwritten in place only after all that reads them. If not, XLA copies them.
    moved = state.stop and state.stop.moved
    late, direction, moved = jax.lax.optimization_barrier((accept, direction, moved))
    x, g = select(late, (yes.x, yes.gradient), (no.x, no.gradient))
    stop = state.stop and state.stop._replace(moved=moved)
    return state.replace(x=x, gradient=g, aux=aux, direction=direction, free=free, stop=stop)


def pass_unless(
    skip: Array | None, take_pass: Callable[[State, Point], State], state: State, new: Point
) -> State:
    """`take_pass(state, new)`, or the state as it is. With None it is never skipped."""
    if kernel.is_automatic(state.x):
        # As a loop the pass is one kernel, even if the objective keeps the whole from being one.
        # XLA would unroll a loop that it could see is always taken.
        taken = state.nfev > 0 if skip is None else ~skip
        return run_if(taken, lambda state: (take_pass(state, new),), state)[0]
    if skip is None:
        return take_pass(state, new)
    if not form.is_accelerated():
        return _branch(skip, lambda state: state, lambda state: take_pass(state, new), state)
    # A restart at an infinite value is rejected, which changes only scalars. Those go back.
    restart = state.replace(restarting=state.restarting | skip)
    after = take_pass(restart, new._replace(f=jnp.where(skip, jnp.inf, new.f)))
    return _select_scalars(~skip, after, state)


def _select_scalars(condition: Array, chosen: State, otherwise: State) -> State:
    """One of the two states, but with the vectors of the first."""

    def choose(a: Any, b: Any) -> Any:
        return a if isinstance(a, Vector) else jnp.where(condition, a, b)

    both = chosen.bare(), otherwise.bare()
    state = jax.tree.map(choose, *both, is_leaf=lambda node: isinstance(node, Vector))
    return state.within(chosen.constants)


def _branch(condition: Array, if_true: Update, if_false: Update, state: State) -> State:
    def on_bare(update: Update) -> Update:
        return lambda old: vary_like(update(old.within(state.constants)).bare(), old)

    bare = jax.lax.cond(condition, on_bare(if_true), on_bare(if_false), state.bare())
    return bare.within(state.constants)


def while_loop(going: Callable[..., Array], body: Callable[..., Carry], *first: Any) -> Carry:
    """`lax.while_loop` on a state and what follows it, which both functions take as arguments."""
    # On an accelerator, each scalar that crosses the edge of a loop alone costs a kernel launch.
    constants, bundled = first[0].constants, form.is_accelerated()

    def pack(carry: Carry) -> PyTree:
        carry = carry[0].bare(), *carry[1:]
        return Bundle.of(carry, 1) if bundled else carry

    def unpack(carry: PyTree) -> Carry:
        carry = carry.open() if bundled else carry
        return carry[0].within(constants), *carry[1:]

    last = jax.lax.while_loop(
        lambda carry: going(*unpack(carry)),
        lambda carry: vary_like(pack(body(*unpack(carry))), carry),
        vary_like(pack(first)),
    )
    return unpack(last)


def run_if(condition: Array, body: Callable[..., Carry], *first: Any) -> Carry:
    """`body` if the condition holds. Unlike a branch, vmap skips it when it holds in no lane."""

    def once(*carry: Any) -> Carry:
        return *body(*carry[:-1]), jnp.zeros_like(carry[-1])

    return while_loop(lambda *carry: carry[-1], once, *first, condition)[:-1]


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag; under vmap, whether it is set in any of the lanes."""
    return flag


@in_any_lane.def_vmap
def _across_lanes(lanes: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags, axis=0)), False
