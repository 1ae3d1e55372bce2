"""Watching a solve: `history`, `callback` and `progress`. They run between iterations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, keys
from jax_sdprp.loop import chunks, control, core, direct, driver
from jax_sdprp.loop.progress import Bar, next_report
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.packing import Packing
from jax_sdprp.result import History, Result
from jax_sdprp.state import Constants, State
from jax_sdprp.stopping import outcome
from jax_sdprp.vector import PyTree, max_norm, reduce


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observers:
    packing: Packing | None  # for the callback
    callback: keys.HostFunction | None = dataclasses.field(metadata={"static": True})
    history: int | None = dataclasses.field(metadata={"static": True})  # the number of entries
    progress: bool = dataclasses.field(metadata={"static": True})

    def __bool__(self) -> bool:
        return self.callback is not None or self.history is not None or self.progress


class _Watched(NamedTuple):
    report: Array  # the iteration at which the bar next hears from the solve
    history: History | None


def solve(problem: Problem, start: Start, observers: Observers) -> Result:
    """The whole solve inside a trace, in view of the observers. With none, it is the plain loop."""
    if not observers:
        return driver.solve(problem, start)
    carry, constants = _begin(problem, start, observers)
    return _result(_watch(carry, problem, constants, observers, driver.NEVER)[0], constants)


def solve_directly(problem: Problem, start: Start, observers: Observers) -> Result:
    """The same from Python, in chunks."""
    if not observers:
        return direct.solve(problem, start)
    carry, constants = cache.call(_begin, problem, start, observers, effort=0)
    effort = direct.effort_for(problem, start.x0.size)
    program = cache.program(_watch, carry, problem, constants, observers, effort=effort, donate=1)
    carry = chunks.run(lambda old, nit: program(old, problem, constants, observers, nit), carry)
    return cache.call(_result, carry, constants, effort=0)


def _begin(problem: Problem, start: Start, observers: Observers) -> tuple[Any, Constants]:
    state, history = core.begin(problem, start), None
    if observers.history is not None:
        history = History(*(jnp.full(observers.history, f) for f in _figures(state, state)))
    return (state.bare(), _Watched(state.nit, history)), state.constants


def _watch(
    carry: Any, problem: Problem, constants: Constants, observers: Observers, budget: Any
) -> tuple[Any, Array]:
    """Take at most `budget` iterations, and say whether the solve goes on."""
    callback, bar, first = observers.callback, Bar(), carry[0].within(constants)
    every_step = observers.history is not None or callback is not None
    last = first.nit + jnp.minimum(budget, driver.NEVER - first.nit)

    def going(state: State, _: _Watched) -> Array:
        return ~state.done & (state.nit < last)

    def body(old: State, watched: _Watched) -> control.Carry:
        report, history = watched
        target = old.nit + (old.nfev > 0).astype(jnp.int32) if every_step else report
        new = driver.resume(problem, old, until_nit=jnp.minimum(target, last))
        if history is not None:
            history = _record(history, old, new)
        if callback is not None:
            seen = new.nit > old.nit, outcome.result(new), observers.packing
            _on_host(functools.partial(_call_back, callback.function), *seen)
        if observers.progress:
            due = new.done | (new.nit >= report)
            figures = (old.nfev == 0, new.done, new.nit, new.f, new.optimality)
            jax.lax.cond(due, lambda: _on_host(bar.update, *figures), lambda: None)
            report = jnp.where(due, next_report(new.nit, new.x.size), report)
        return new, _Watched(report, history)

    state, watched = control.while_loop(going, body, first, carry[1])
    return (state.bare(), watched), ~state.done


def _result(carry: Any, constants: Constants) -> Result:
    state, (_, history) = carry
    if history is not None:
        past = jnp.arange(len(history.fun), dtype=jnp.int32) > state.nit
        history = History(*(jnp.where(past, column[state.nit], column) for column in history))
    return dataclasses.replace(outcome.result(state.within(constants)), history=history)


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
