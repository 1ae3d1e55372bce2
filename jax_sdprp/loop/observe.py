"""Watching a solve: `history`, `callback` and `progress`. They run between iterations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import devices, keys
from jax_sdprp.loop.progress import Bar, next_report
from jax_sdprp.problem.packing import Packing
from jax_sdprp.result import History, Result
from jax_sdprp.state import State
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


def require_host(name: str) -> None:
    """JAX hands a callback its arrays on the CPU, so that must be among its platforms."""
    if devices.host() is None:
        platforms = jax.config.values["jax_platforms"] or jax.default_backend()
        raise RuntimeError(
            f"{name} runs on the host, but JAX was started without its CPU backend. Add it before "
            f"JAX starts, as in JAX_PLATFORMS={platforms},cpu, or use history=True instead."
        )


class Watched(NamedTuple):
    """What the observers carry."""

    report: Array  # the iteration at which the bar next hears from the solve
    history: History | None

    @classmethod
    def begin(cls, observers: Observers, state: State) -> "Watched":
        if observers.history is None:
            return cls(state.nit, None)
        columns = (jnp.full(observers.history, figure) for figure in _figures(state, state))
        return cls(state.nit, History(*columns))

    def next_look(self, observers: Observers, state: State) -> Array:
        """The iteration at which the solve must pause for them."""
        if observers.history is None and observers.callback is None:
            return self.report
        return state.nit + (state.nfev > 0).astype(jnp.int32)

    def after(
        self, observers: Observers, bar: Bar, old: State, new: State, result: Result
    ) -> "Watched":
        """Show them the solve at that pause."""
        report, history = self
        if history is not None:
            history = _record(history, old, new)
        if observers.callback is not None:
            seen = new.nit > old.nit, result, observers.packing
            _on_host(functools.partial(_call_back, observers.callback.function), *seen)
        if observers.progress:
            due = new.done | (new.nit >= report)
            figures = (old.nfev == 0, new.done, new.nit, new.f, new.optimality)
            jax.lax.cond(due, lambda: _on_host(bar.update, *figures), lambda: None)
            report = jnp.where(due, next_report(new.nit, new.x.size), report)
        return Watched(report, history)

    def padded_history(self, nit: Array) -> History | None:
        if self.history is None:
            return None
        past = jnp.arange(len(self.history.fun), dtype=jnp.int32) > nit
        return History(*(jnp.where(past, column[nit], column) for column in self.history))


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
