"""Watching a solve: `history`, `callback` and `progress`. They run between iterations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import keys
from jax_sdprp.loop import core, driver, stopping
from jax_sdprp.loop.progress import Bar, next_report
from jax_sdprp.loop.state import State
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.packing import Packing
from jax_sdprp.result import History, Result
from jax_sdprp.vector import PyTree, max_norm, reduce, vary_like


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observers:
    packing: Packing | None  # for the callback
    callback: keys.HostFunction | None = dataclasses.field(metadata={"static": True})
    history: int | None = dataclasses.field(metadata={"static": True})  # the number of entries
    progress: bool = dataclasses.field(metadata={"static": True})

    def __bool__(self) -> bool:
        return self.callback is not None or self.history is not None or self.progress


def solve(problem: Problem, start: Start, observers: Observers) -> Result:
    """The whole solve, in view of the observers. With none, this is the plain loop."""
    if not observers:
        return driver.solve(problem, start)
    size, callback = observers.history, observers.callback
    every_step = size is not None or callback is not None
    state, bar = core.begin(problem, start), Bar()

    def body(carry: Any) -> Any:
        old, target, report, history = carry
        new = driver.resume(problem, old, nit=target)
        stepped = new.nit > old.nit
        if history is not None:
            history = _record(history, old, new)
        if callback is not None:
            seen = stepped, stopping.result(new), observers.packing
            _on_host(functools.partial(_call_back, callback.function), *seen)
        if observers.progress:
            due = new.done | (new.nit >= report)
            figures = (old.nfev == 0, new.done, new.nit, new.f, new.optimality)
            jax.lax.cond(due, lambda: _on_host(bar.update, *figures), lambda: None)
            report = jnp.where(due, next_report(new.nit, new.x.size), report)
        return new, new.nit + 1 if every_step else report, report, history

    history = None
    if size is not None:
        history = History(*(jnp.full(size, figure) for figure in _figures(state, state)))
    first = vary_like((state, state.nit, state.nit, history))
    state, _, _, history = jax.lax.while_loop(lambda carry: ~carry[0].done, body, first)
    if history is not None:
        past = jnp.arange(size, dtype=jnp.int32) > state.nit
        history = History(*(jnp.where(past, column[state.nit], column) for column in history))
    return dataclasses.replace(stopping.result(state), history=history)


def _figures(old: State, new: State) -> History:
    (nfree,) = reduce(jnp.int32, [new.free.map(lambda leaf: leaf.astype(jnp.int32))])
    return History(new.f, new.optimality, max_norm(new.x - old.x, new.f.dtype), nfree, new.nfev)


def _record(history: History, old: State, new: State) -> History:
    index = jnp.where((new.nit > old.nit) | (old.nfev == 0), new.nit, len(history.fun))
    return jax.tree.map(
        lambda column, figure: column.at[index].set(figure, mode="drop"),
        history,
        _figures(old, new),
    )


def _call_back(callback: Callable[[Result], Any], stepped: np.ndarray, *seen: PyTree) -> None:
    for lane in np.ndindex(stepped.shape):
        if stepped[lane]:
            result, packing = jax.tree.map(lambda leaf, lane=lane: leaf[lane], seen)
            callback(packing.result(result))


def _to_numpy(leaf: Array) -> Any:
    return np.asarray(leaf) if isinstance(leaf.dtype, np.dtype) else leaf  # but for random keys


def _on_host(function: Callable[..., None], *values: PyTree) -> None:
    """Call `function` with NumPy arrays: under vmap, once for all lanes, with the batch axes."""

    @jax.custom_batching.custom_vmap
    def send(values: PyTree) -> None:
        jax.debug.callback(lambda values: function(*jax.tree.map(_to_numpy, values)), values)

    @send.def_vmap
    def send_batch(lanes: int, batched: PyTree, values: PyTree) -> tuple[None, None]:
        def with_axis(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jax.lax.broadcast(leaf, (lanes,))

        return send(jax.tree.map(with_axis, values, batched[0])), None

    send(values)
