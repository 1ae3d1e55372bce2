"""The loop that pauses a solve for its observers: inside a trace, or from Python in chunks."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.loop import chunks, control, core, direct, driver
from jax_sdprp.loop.observe import Observers, Watched
from jax_sdprp.loop.progress import Bar
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import History, Result
from jax_sdprp.state import Constants, State
from jax_sdprp.stopping import outcome
from jax_sdprp.vector import PyTree

Carry = tuple[State, PyTree, Watched]  # a bare state, and whatever more the task carries


class Task(Protocol):
    """A solve that can pause. It is a pytree."""

    @property
    def problem(self) -> Problem: ...

    def begin(self, start: Start) -> tuple[State, PyTree]:
        """The state before any evaluation, and whatever more it carries."""

    def advance(self, state: State, more: PyTree, until_nit: Any) -> tuple[State, PyTree]:
        """Go on, but not beyond that count of iterations."""

    def as_seen(self, state: State, more: PyTree) -> State:
        """With the value and the status that the user should see."""

    def result(self, state: State, more: PyTree) -> Result: ...

    def output(self, state: State, more: PyTree, history: History | None) -> PyTree:
        """What the whole solve returns."""


class Bounded(NamedTuple):
    """The `Task` of a problem that has only bounds."""

    problem: Problem

    def begin(self, start: Start) -> tuple[State, None]:
        return core.begin(self.problem, start), None

    def advance(self, state: State, more: None, until_nit: Any) -> tuple[State, None]:
        return driver.resume(self.problem, state, until_nit), None

    def as_seen(self, state: State, more: None) -> State:
        return state

    def result(self, state: State, more: None) -> Result:
        return outcome.result(state)

    def output(self, state: State, more: None, history: History | None) -> Result:
        return dataclasses.replace(outcome.result(state), history=history)


def solve(task: Task, start: Start, observers: Observers) -> PyTree:
    """Inside a trace."""
    carry, constants = _begin(task, start, observers)
    return _output(_iterate(carry, task, constants, observers, driver.NEVER)[0], task, constants)


def solve_directly(task: Task, start: Start, observers: Observers) -> PyTree:
    """From Python."""
    carry, constants = cache.call(_begin, task, start, observers, effort=0)
    effort = direct.effort_for(task.problem, start.x0.size)
    program = cache.program(_chunk, carry, task, constants, observers, effort=effort, donate=1)
    carry = chunks.run(lambda old, nit: program(old, task, constants, observers, nit), carry)
    return cache.call(_output, carry, task, constants, effort=0)


def _begin(task: Task, start: Start, observers: Observers) -> tuple[Carry, Constants]:
    state, more = task.begin(start)
    return (state.bare(), more, Watched.begin(observers, state)), state.constants


def _iterate(
    carry: Carry, task: Task, constants: Constants, observers: Observers, budget: Any
) -> tuple[Carry, Array]:
    """Take at most `budget` iterations, and say whether the solve goes on."""
    bar, first = Bar(), carry[0].within(constants)
    last = first.nit + jnp.minimum(budget, driver.NEVER - first.nit)

    def going(state: State, more: PyTree, _: Watched) -> Array:
        return ~task.as_seen(state, more).done & (state.nit < last)

    def body(old: State, more: PyTree, watched: Watched) -> control.Carry:
        if not observers:
            return *task.advance(old, more, last), watched
        new, more = task.advance(old, more, jnp.minimum(watched.next_look(observers, old), last))
        seen = task.as_seen(new, more), task.result(new, more)
        return new, more, watched.after(observers, bar, old, *seen)

    state, more, watched = control.while_loop(going, body, first, *carry[1:])
    return (state.bare(), more, watched), ~task.as_seen(state, more).done


_chunk = kernel.whole_program(_iterate)


def _output(carry: Carry, task: Task, constants: Constants) -> PyTree:
    state, more, watched = carry
    return task.output(state.within(constants), more, watched.padded_history(state.nit))
