"""Many problems through a fixed number of lanes, each of which takes the next when it is done."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling import kernel
from jax_sdprp.loop import core, driver, stopping
from jax_sdprp.loop.state import State
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.queue import Queue
from jax_sdprp.result import Result
from jax_sdprp.vector import PyTree, select, vary_like

PASSES_PER_REFILL = 8  # a refill costs about a pass, and a lane that ends idles until the next


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Lanes:
    problems: int
    lanes: int


def solve_all(first: Array | None, queue: Queue, plan: Lanes) -> Result:
    """The results of `plan.problems` problems from the `first`, or of all."""
    if first is not None:
        inputs = queue.select(lambda a: jax.lax.dynamic_slice_in_dim(a, first, plan.problems))
        queue = dataclasses.replace(queue, inputs=inputs)
    # As one kernel, vmap already takes the problems one after another.
    if plan.lanes == plan.problems or kernel.fits(
        driver.whole, *queue.one(queue.select(lambda a: a[0]))
    ):
        return queue.map(driver.solve, queue.inputs)
    return _drain(queue, plan.problems, plan.lanes)


class _Running(NamedTuple):
    problem: Array  # each lane's problem; past the end when there is none left
    states: State  # less their constants
    results: Result
    upcoming: Array  # the first problem that no lane has taken


def _drain(queue: Queue, size: int, lanes: int) -> Result:
    def take(index: Array) -> PyTree:
        return queue.select(lambda a: jnp.take(a, index, 0, mode="clip"))

    def begin(problem: Problem, start: Start) -> tuple[State, Result]:
        state = core.begin(problem, start)
        return core.bare(state), stopping.result(state)

    def advance(problem: Problem, start: Start, state: State, idle: Array) -> tuple[State, Result]:
        state = state.replace(constants=core.begin(problem, start).constants)
        state = driver.resume(
            problem, state, nfev=jnp.where(idle, 0, state.nfev + PASSES_PER_REFILL)
        )
        return core.bare(state), stopping.result(state)

    def refill(old: _Running) -> _Running:
        states, latest = queue.map(advance, take(old.problem), old.states, old.problem >= size)
        ended = states.done & (old.problem < size)
        rows = jnp.where(ended, old.problem, size)
        results = jax.tree.map(lambda a, new: a.at[rows].set(new, mode="drop"), old.results, latest)
        taken = jnp.cumsum(ended, dtype=jnp.int32)
        index = jnp.where(ended, old.upcoming + taken - 1, old.problem)
        states = jax.vmap(select)(ended, queue.map(begin, take(index))[0], states)
        return _Running(index, states, results, old.upcoming + taken[-1])

    index = jnp.arange(lanes, dtype=jnp.int32)
    states, blank = queue.map(begin, take(index))
    results = jax.tree.map(lambda a: jnp.zeros_like(a, shape=(size, *a.shape[1:])), blank)
    first = vary_like(_Running(index, states, results, jnp.int32(lanes)))
    return jax.lax.while_loop(lambda now: jnp.any(now.problem < size), refill, first).results
