"""Watching a solve: `history`, `callback` and `progress`. They run between iterations."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp import loop
from jax_sdprp.display.progress import Bar, next_report
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import History, Result
from jax_sdprp.state import State
from jax_sdprp.vector import PyTree, max_norm, reduce, vary_like


@dataclasses.dataclass(frozen=True)
class Observers:
    history: int | None  # the number of entries
    callback: Callable[[Result], Any] | None
    progress: bool


def solve(problem: Problem, start: Start, observers: Observers) -> Result:
    """The whole solve, in view of the observers. With none, this is the plain loop."""
    size, callback = observers.history, observers.callback
    every_step = size is not None or callback is not None
    if not (every_step or observers.progress):
        return loop.solve(problem, start)
    state = loop.begin(problem, start)
    bar = Bar()

    def body(carry: Any) -> Any:
        old, target, report, history = carry
        new = loop.resume(problem, old, nit=target)
        stepped = new.nit > old.nit
        if history is not None:
            history = _record(history, old, new, stepped | (old.nfev == 0))
        if callback is not None:
            _on_host(lambda *seen: _call_back(callback, *seen), stepped, new.result)
        if observers.progress:
            due = new.done | (new.nit >= report)
            figures = (old.nfev == 0, new.done, new.nit, new.point.f, new.optimality)
            jax.lax.cond(due, lambda: _on_host(bar.update, *figures), lambda: None)
            report = jnp.where(due, next_report(new.nit, new.point.x.size), report)
        return new, new.nit + 1 if every_step else report, report, history

    history = None
    if size is not None:
        history = History(*(jnp.full(size, figure) for figure in _figures(state, state)))
    first = vary_like((state, state.nit, state.nit, history))
    state, _, _, history = jax.lax.while_loop(lambda carry: ~carry[0].done, body, first)
    if history is not None:
        past = jnp.arange(size, dtype=jnp.int32) > state.nit
        history = History(*(jnp.where(past, column[state.nit], column) for column in history))
    return dataclasses.replace(state.result, history=history)


def _figures(old: State, new: State) -> History:
    dtype = new.point.f.dtype
    (nfree,) = reduce(jnp.int32, [new.course.free.map(lambda leaf: leaf.astype(jnp.int32))])
    step = max_norm(new.point.x - old.point.x, dtype)
    return History(new.point.f, new.optimality, step, nfree, new.nfev)


def _record(history: History, old: State, new: State, wanted: Array) -> History:
    index = jnp.where(wanted, new.nit, len(history.fun))
    return jax.tree.map(
        lambda column, figure: column.at[index].set(figure, mode="drop"),
        history,
        _figures(old, new),
    )


def _call_back(callback: Callable[[Result], Any], stepped: np.ndarray, result: Result) -> None:
    for lane in np.ndindex(stepped.shape):
        if stepped[lane]:
            callback(jax.tree.map(lambda leaf, lane=lane: leaf[lane], result))


def _on_host(function: Callable[..., None], *values: PyTree) -> None:
    """Call `function` with NumPy arrays: under vmap, once for all lanes, with the batch axes."""

    @jax.custom_batching.custom_vmap
    def send(values: PyTree) -> None:
        jax.debug.callback(lambda values: function(*jax.tree.map(np.asarray, values)), values)

    @send.def_vmap
    def send_batch(lanes: int, batched: PyTree, values: PyTree) -> tuple[None, None]:
        def with_axis(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jax.lax.broadcast(leaf, (lanes,))

        return send(jax.tree.map(with_axis, values, batched[0])), None

    send(values)
