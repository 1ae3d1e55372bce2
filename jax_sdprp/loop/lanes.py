"""Many problems through a fixed number of lanes, each of which takes the next when it is done."""

import dataclasses
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, cores
from jax_sdprp.loop import chunks, core, run
from jax_sdprp.loop.bounded import Bounded, Resumed
from jax_sdprp.loop.task import NEVER, Until
from jax_sdprp.methods.base import PAUSE_MULTIPLE
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.queue import Queue
from jax_sdprp.result import Result
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State, bare, within
from jax_sdprp.stopping import outcome
from jax_sdprp.vector import PyTree, select

# A refill costs about a pass, and a lane that ends idles until the next. Rounds end at the counts
# where a method may pause, so that no lane pauses within one.
PASSES_PER_ROUND = PAUSE_MULTIPLE


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lanes:
    problems: int
    lanes: int


class _Running(NamedTuple):
    """It starts as zeros."""

    taken: Array  # how many problems have been given a lane
    results: Result
    busy: Array  # for each lane: whether it has a problem that has not ended,
    problem: Array  # which that is,
    states: State | None  # and its bare state; None if a round solves its problems whole


def solve_all(queue: Queue, plan: Lanes) -> Result:
    """Inside a trace."""
    # vmap already takes small problems one after another.
    if plan.lanes == plan.problems or _is_small(queue):
        return queue.map(_solve, queue.inputs)
    return _rounds(_blank(queue, plan), queue, plan, 0, NEVER)[0].results


def solve_directly(queue: Queue, size: int, plan: Lanes) -> Result:
    """From Python: in chunks, and with a thread for each `plan.problems` of the `size`."""
    firsts = [min(first, size - plan.problems) for first in range(0, size, plan.problems)]
    blanks = [cache.call(_blank, queue, plan) for _ in firsts]
    zero = np.int32(0)
    program = cores.compiled(_rounds, blanks[0], queue, plan, zero, zero, threads=len(firsts))

    def share(number: int, interrupted: threading.Event) -> Result:
        running, going, pace = blanks.pop(), True, chunks.Pace()
        while going and not interrupted.is_set():
            with pace.chunk():
                counts = np.int32(firsts[number]), np.int32(pace.budget)
                running, going = program(running, queue, plan, *counts)
                going = bool(np.asarray(going))  # this waits for the program
            pace.adapt(running)
        return running.results

    return cores.join(cores.in_threads(share, len(firsts)), size)


def _is_small(queue: Queue) -> bool:
    problem, start = queue.one(queue.select(lambda a: a[0]))
    return run.is_small(Bounded(problem), start)


def _solve(problem: Problem, start: Start) -> Result:
    return run.in_trace(Bounded(problem), start)


def _begin(problem: Problem, start: Start) -> tuple[State, Result]:
    state = core.begin(problem, start)
    return bare(state), outcome.result(state)


def _blank(queue: Queue, plan: Lanes) -> _Running:
    index = jnp.zeros(plan.lanes, jnp.int32)
    states, results = queue.map(_begin, _take(queue, index))
    results = jax.tree.map(
        lambda a: jnp.zeros_like(a, shape=(plan.problems, *a.shape[1:])), results
    )
    states = None if _is_small(queue) else jax.tree.map(jnp.zeros_like, states)
    return vary_like(_Running(jnp.int32(0), results, index > 0, index, states))


def _take(queue: Queue, index: Array) -> PyTree:
    return queue.select(lambda a: jnp.take(a, index, 0, mode="clip"))


def _rounds(
    running: _Running, queue: Queue, plan: Lanes, first: Any, budget: Any
) -> tuple[_Running, Array]:
    """At most `budget` rounds on the problems from the `first`, and whether any are left."""
    size = plan.problems

    def whole(old: _Running) -> _Running:
        start = jnp.minimum(old.taken, size - plan.lanes)  # the last round overlaps the one before
        inputs = queue.select(lambda a: jax.lax.dynamic_slice_in_dim(a, first + start, plan.lanes))
        results = jax.tree.map(
            lambda a, new: jax.lax.dynamic_update_slice_in_dim(a, new, start, 0),
            old.results,
            queue.map(_solve, inputs),
        )
        return old._replace(taken=start + plan.lanes, results=results)

    def advance(problem: Problem, start: Start, state: State, new: Array, busy: Array) -> PyTree:
        fresh = core.begin(problem, start)
        state = within(select(new, bare(fresh), state), fresh.constants)
        last = (state.nfev // PASSES_PER_ROUND + 1) * PASSES_PER_ROUND
        state = run.in_trace(Resumed(problem), state, Until(nfev=jnp.where(busy, last, 0)))
        return state, outcome.result(within(state, fresh.constants))

    def refill(old: _Running) -> _Running:
        places = old.taken + jnp.cumsum(~old.busy, dtype=jnp.int32)
        new = ~old.busy & (places <= size)
        index, busy = jnp.where(new, places - 1, old.problem), old.busy | new
        states, latest = queue.map(advance, _take(queue, first + index), old.states, new, busy)
        rows = jnp.where(busy & states.done, index, size)
        results = jax.tree.map(lambda a, new: a.at[rows].set(new, mode="drop"), old.results, latest)
        return _Running(jnp.minimum(places[-1], size), results, busy & ~states.done, index, states)

    def unfinished(now: _Running) -> Array:
        return (now.taken < size) | jnp.any(now.busy)

    one_round = whole if running.states is None else refill
    _, running = jax.lax.while_loop(
        lambda carry: (carry[0] < budget) & unfinished(carry[1]),
        lambda carry: (carry[0] + 1, one_round(carry[1])),
        vary_like((jnp.int32(0), running)),
    )
    return running, unfinished(running)
