"""Branches and loops inside a trace, in the form for a CPU and in that for an accelerator.

Nothing here changes which steps are taken. Each function carries a state without its constants,
and keeps the types that a mesh gives it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp import form
from jax_sdprp.box import Point
from jax_sdprp.compiling import kernel
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.sharding import is_on_mesh, vary_like
from jax_sdprp.state import State, bare, constants_of, within
from jax_sdprp.vector import PyTree, Vector, select

T = TypeVar("T")
Update = Callable[[State], State]
Pass = Callable[[State, Point], tuple[State, Array]]  # to a state, and a proposal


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
    moved = getattr(state.stop, "moved", None)  # a mask that reads x, if the rule keeps one
    late, direction, moved = jax.lax.optimization_barrier((accept, direction, moved))
    stop = state.stop if moved is None else state.stop._replace(moved=moved)
    x, g = select(late, (yes.x, yes.gradient), (no.x, no.gradient))
    return state.replace(x=x, gradient=g, aux=aux, direction=direction, free=free, stop=stop)


def pass_unless(
    probing: Any, take_pass: Pass, state: State, proposal: Array, new: Point
) -> tuple[State, Array]:
    """`take_pass(state, new)`; or, if `new` is a probe, the state and the proposal as they are.

    `probing` is Python's False if the rule has no checks. The cases below all compute the same, and
    differ in what XLA makes of them.
    """
    if kernel.is_automatic(state.x):
        # XLA makes one kernel of a loop, even if the objective keeps the whole solve from being
        # one. It would unroll a loop that it could see is always taken, hence the test of nfev.
        taken = state.nfev > 0 if probing is False else ~probing
        return run_if(taken, lambda old, _: take_pass(old, new), state, proposal)
    if probing is False:
        return take_pass(state, new)
    if not form.is_accelerated():
        return _branch(
            probing, lambda old: old, lambda old: take_pass(old[0], new), (state, proposal)
        )
    # An accelerator cannot afford a branch, or to select every vector. So a probe is passed off as
    # a restart at an infinite value. Its rejection changes only scalars, and those are put back.
    restart = state.replace(restarting=state.restarting | probing)
    after = take_pass(restart, new._replace(f=jnp.where(probing, jnp.inf, new.f)))
    return _select_scalars(~probing, after, (state, proposal))


def _select_scalars(condition: Any, chosen: T, otherwise: T) -> T:
    """One of the two, but with the vectors of the first."""

    def choose(a: Any, b: Any) -> Any:
        return a if isinstance(a, Vector) else jnp.where(condition, a, b)

    both = bare(chosen), bare(otherwise)
    selected = jax.tree.map(choose, *both, is_leaf=lambda node: isinstance(node, Vector))
    return within(selected, constants_of(chosen))


def _branch(condition: Any, if_true: Callable[[T], T], if_false: Callable[[T], T], tree: T) -> T:
    constants = constants_of(tree)

    def on_bare(update: Callable[[T], T]) -> Callable[[T], T]:
        return lambda old: vary_like(bare(update(within(old, constants))), old)

    chosen = jax.lax.cond(condition, on_bare(if_true), on_bare(if_false), bare(tree))
    return within(chosen, constants)


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, on values that hold no constants."""
    if is_on_mesh(condition):  # in shard_map, vmap mistypes the arrays that a branch closes over
        return select(condition, if_true(), if_false())
    return jax.lax.cond(condition, if_true, if_false)


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, on a pytree that holds a state."""
    # On an accelerator, each scalar that crosses the edge of a loop alone costs a kernel launch.
    constants, bundled = constants_of(first), form.is_accelerated()

    def pack(tree: T) -> PyTree:
        return Bundle.of(bare(tree), 1) if bundled else bare(tree)

    def unpack(carry: PyTree) -> T:
        return within(carry.open() if bundled else carry, constants)

    last = jax.lax.while_loop(
        lambda carry: going(unpack(carry)),
        lambda carry: vary_like(pack(body(unpack(carry))), carry),
        vary_like(pack(first)),
    )
    return unpack(last)


def repeat(body: Callable[..., tuple[Any, Array]], *first: Any, enter: Any = True) -> Any:
    """Call `body` for as long as it asks. It returns its next arguments, and whether to go on."""
    start = first, jnp.asarray(enter)
    return while_loop(lambda carry: carry[1], lambda carry: body(*carry[0]), start)[0]


def run_if(condition: Any, body: Callable[..., Any], *operands: Any) -> Any:
    """`body(*operands)` if the condition holds, and otherwise the operands.

    It is a loop that runs once. Unlike a branch, vmap skips that when it holds in no lane.
    """
    return repeat(lambda *old: (body(*old), jnp.array(False)), *operands, enter=condition)


def zero_if_any_lane(flag: Array, count: Array) -> Array:
    return jnp.where(in_any_lane(flag), 0, count)


@jax.custom_batching.custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag; under vmap, whether it is set in any of the lanes."""
    return flag


@in_any_lane.def_vmap
def _across_lanes(lanes: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return in_any_lane(jnp.any(flags, axis=0)), False
