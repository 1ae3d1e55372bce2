"""Watching a solve: `history`, `callback` and `progress`. They run between iterations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import devices, kernel, keys
from jax_sdprp.loop import control
from jax_sdprp.loop.progress import Bar, next_report
from jax_sdprp.loop.task import Position, Task, Until
from jax_sdprp.problem.inputs import Start
from jax_sdprp.problem.packing import Packing
from jax_sdprp.problem.settings import check_callable, history_length
from jax_sdprp.result import History, Result
from jax_sdprp.state import bare, constants_of, within
from jax_sdprp.vector import PyTree, Vector, max_norm, reduce, select


def observed(
    task: Task, start: Start, packing: Packing, history: bool, callback: Any, progress: bool
) -> Task:
    """The task, with the observers that `minimize` was asked for."""
    if callback is not None:
        check_callable(callback, "callback")
    if callback is not None or progress:
        _require_host("progress" if callback is None else "callback")
    elif not history:
        return task
    return Observed(
        task,
        None if callback is None else packing,
        None,
        None if callback is None else keys.HostFunction(callback),
        history_length(start.limits.max_steps, (start, task)) if history else None,
        bool(progress),
    )


def _require_host(name: str) -> None:
    """JAX hands a callback its arrays on the CPU, so that must be among its platforms."""
    if devices.host() is None:
        platforms = jax.config.values["jax_platforms"] or jax.default_backend()
        raise RuntimeError(
            f"{name} runs on the host, but JAX was started without its CPU backend. Add it before "
            f"JAX starts, as in JAX_PLATFORMS={platforms},cpu, or use history=True instead."
        )


class _State(NamedTuple):
    inner: PyTree  # the task's own
    seen: Array  # the last iteration that the observers have seen; -1 before the start
    report: Array  # the iteration at which the bar next hears from the solve
    history: History | None
    x: Vector | None  # at the history's last entry


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observed(Task):
    """Another task, which pauses between its iterations to be seen."""

    task: Task
    packing: Packing | None  # for the callback
    earlier: History | None  # of a task that has handed over to this one
    callback: keys.HostFunction | None = dataclasses.field(metadata={"static": True})
    entries: int | None = dataclasses.field(metadata={"static": True})  # of the history
    progress: bool = dataclasses.field(metadata={"static": True})

    def begin(self, start: Start) -> _State:
        inner = self.task.begin(start)
        _, nit, nfev, _ = self.task.position(inner)
        seen = nit - (nfev == 0).astype(jnp.int32)
        if self.entries is None:
            return _State(inner, seen, nit, None, None)
        result = self.task.output(inner)[0]
        figures = _figures(result, result.x, self.task.free_set(inner))
        blank = jax.tree.map(lambda figure: jnp.full(self.entries, figure), figures)
        return _State(inner, seen, nit, self.earlier or blank, result.x)

    def advance(self, state: _State, until: Until) -> tuple[_State, Array]:
        bar, sees_all = Bar(), self.entries is not None or self.callback is not None

        def to_next_look(old: _State, _: Array) -> tuple[tuple[_State, Array], Array]:
            look = old.seen + 1 if sees_all else old.report
            # The observers may call the host, which keeps the whole from being one kernel.
            inner, due = kernel.fused(_advance, self.task, old.inner, until.sooner(nit=look))
            new = old._replace(inner=within(inner, constants_of(old)))
            position = self.position(new)
            ready = ~due & ~Until(look).allows(position)
            return (self._look(new, ready, bar), due), ~due & until.allows(position)

        return control.repeat(to_next_look, state, jnp.array(False))

    def _look(self, state: _State, ready: Array, bar: Bar) -> _State:
        """Show them the solve, if it is `ready`: between two iterations, or at its end."""
        (inner, seen, report, history, x), result = state, self.task.output(state.inner)[0]
        is_new, done = ready & (result.nit > seen), self.position(state).done
        if history is not None:
            figures = _figures(result, x, self.task.free_set(inner))
            index = jnp.where(is_new, result.nit, len(history.fun))  # beyond the end is nowhere
            history = jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), history, figures)
            x = select(is_new, result.x, x)
        if self.callback is not None:
            send = functools.partial(_call_back, self.callback.function)
            _on_host(send, is_new & (result.nit > 0), result, self.packing)
        if self.progress:
            due = ready & (done | (result.nit >= report))
            shown = seen < 0, done, result.nit, result.fun, result.optimality
            jax.lax.cond(due, lambda: _on_host(bar.update, *shown), lambda: None)
            report = jnp.where(due, next_report(result.nit, result.x.size), report)
        return _State(inner, jnp.where(ready, result.nit, seen), report, history, x)

    def position(self, state: _State) -> Position:
        return self.task.position(state.inner)

    def free_set(self, state: _State) -> Vector:
        return self.task.free_set(state.inner)

    def output(self, state: _State) -> tuple[Result, PyTree]:
        result, extras = self.task.output(state.inner)
        if state.history is None:
            return result, extras
        past = jnp.arange(len(state.history.fun), dtype=jnp.int32) > result.nit
        padded = jax.tree.map(lambda a: jnp.where(past, a[result.nit], a), state.history)
        return dataclasses.replace(result, history=padded), extras

    def differentiable(self, start: Start, result: Result, extras: PyTree) -> Result:
        return self.task.differentiable(start, result, extras)

    def successor(self, result: Result) -> tuple[Task, Array] | None:
        if (found := self.task.successor(result)) is None:
            return None
        return dataclasses.replace(self, task=found[0], earlier=result.history), found[1]

    @property
    def needs_float64(self) -> bool:
        return self.task.needs_float64

    @property
    def has_checks(self) -> bool:
        return self.task.has_checks

    def blank_findings(self, state: _State) -> PyTree:
        return self.task.blank_findings(state.inner)

    def check(self, state: _State, findings: PyTree) -> tuple[_State, PyTree]:
        inner, findings = self.task.check(state.inner, findings)
        return state._replace(inner=inner), findings


def _advance(task: Task, state: PyTree, until: Until) -> tuple[PyTree, Array]:
    return bare(task.advance(state, until))


def _figures(result: Result, last_x: Any, free: Vector) -> History:
    (nfree,) = reduce(jnp.int32, [free.map(lambda leaf: leaf.astype(jnp.int32))])
    length = max_norm(result.x - last_x, result.fun.dtype)
    return History(result.fun, result.optimality, length, nfree, result.nfev, result.violation)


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
