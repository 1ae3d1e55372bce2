"""Running a solve from Python, outside any trace.

A program cannot be interrupted, so the solve runs in short spells, and Ctrl-C is heard between
them. The checks are a program of their own, which is compiled only when one is first due.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.loop import core, driver
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Result
from jax_sdprp.sharding import typed_like
from jax_sdprp.state import Constants, Probe, State
from jax_sdprp.stopping import audit, checks, outcome

SPELL_SECONDS = 1.0  # no shorter: each maps its working memory anew, at the cost of about a pass
GROWTH = 64  # a spell is at most this many times the last, whose pace may not have been typical
# These solves are over too soon to repay full optimisation, which takes a third of the compile.
# Tiny ones, which people follow step by step, still get it, and so round as they do under jit.
QUICK_SIZES, QUICK_COST = range(17, 513), 32_768


class Pace:
    """How much work the next spell may do, in any unit, going by the time that the last took."""

    def __init__(self) -> None:
        self.budget = np.int32(1)

    def timed(self, spell: Callable[[np.int32], Any]) -> Any:
        """`spell(budget)`, which must wait for its program. It may do less than its budget."""
        began = time.perf_counter()
        try:
            output = spell(self.budget)
        except jax.errors.JaxRuntimeError as error:  # Ctrl-C may be heard inside a host callback
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise
        growth = min(SPELL_SECONDS / max(time.perf_counter() - began, 1e-9), GROWTH)
        if _spans_processes(output):  # their clocks differ, and they must pause at the same passes
            growth = GROWTH
        self.budget = np.int32(min(max(self.budget * growth, 1), 2**20))
        return output


def _spans_processes(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree) if jax.process_count() > 1 else []
    return any(isinstance(leaf, Array) and not leaf.is_fully_addressable for leaf in leaves)


class Attendant:
    """`checks.attend` on a course, which it uses up. It keeps the findings."""

    def __init__(
        self, problem: Problem, course: Bundle, constants: Constants, effort: int | None
    ) -> None:
        self._findings = cache.call(_findings, course, effort=0)
        self._rest = problem.outline(), constants
        self._program = cache.program(
            _attend, course, self._findings, *self._rest, effort=effort, donate=2
        )

    def __call__(self, course: Bundle) -> Bundle:
        course, self._findings = self._program(course, self._findings, *self._rest)
        return course


def solve(problem: Problem, start: Start) -> Result:
    """The whole solve."""
    course, constants = begin(problem, start)
    return result(_run(problem, course, constants, start.x0.size, driver.NEVER), constants)


def begin(problem: Problem, start: Start) -> tuple[Bundle, Constants]:
    """The course of a solve, which is its bare state and its probe; and its constants."""
    if typed_like(start.x0, problem) is start.x0:  # else its params say where the state belongs
        problem = problem.outline()
    return cache.call(_begin, problem, start, effort=0)


def result(course: Bundle, constants: Constants) -> Result:
    return cache.call(_result, course, constants, effort=0)


def state_of(course: Bundle, constants: Constants) -> State:
    return cache.call(_unpack, course, effort=0).within(constants)


def step(problem: Problem, state: State, iterations: int) -> State:
    course = cache.call(_pack, state.bare(), effort=0)
    course = _run(problem, course, state.constants, state.x.size, int(state.nit) + iterations)
    return state_of(course, state.constants)


def effort_for(problem: Problem, size: int) -> int | None:
    """XLA's level of optimisation for a direct call, if it is not the highest."""
    return 1 if size in QUICK_SIZES and problem.objective.cost < QUICK_COST else None


def _run(problem: Problem, course: Bundle, constants: Constants, size: int, nit: int) -> Bundle:
    """Go on until the solve ends, or has `nit` iterations. This uses up the course."""
    effort, pace, attend = effort_for(problem, size), Pace(), None
    program = cache.program(_spell, course, problem, constants, effort=effort, donate=1)

    def spell(budget: np.int32) -> tuple[Bundle, list[bool]]:
        after, flags = program(course, problem, constants, np.array([nit, budget], np.int32))
        return after, np.asarray(flags).tolist()

    while True:
        budget = pace.budget
        course, (due, going) = pace.timed(spell)
        if due:
            if attend is None:
                attend = Attendant(problem, course, constants, effort)
            course = attend(course)
            pace.budget = budget  # a spell that a check cut short says nothing of the pace
        elif not going:
            return course


@kernel.whole_program
def _begin(problem: Problem, start: Start) -> tuple[Bundle, Constants]:
    state = core.begin(problem, start)
    return Bundle.of((state.bare(), Probe.blank(state))), state.constants


@kernel.whole_program
def _pack(state: State) -> Bundle:
    return Bundle.of((state, Probe.blank(state)))


@kernel.whole_program
def _unpack(course: Bundle) -> State:
    return course.open()[0]


@kernel.whole_program
def _result(course: Bundle, constants: Constants) -> Result:
    return outcome.result(course.open()[0].within(constants))


@kernel.whole_program
def _findings(course: Bundle) -> Bundle:
    return Bundle.of(audit.begin(course.open()[0]))


@kernel.whole_program
def _spell(
    course: Bundle, problem: Problem, constants: Constants, limits: Array
) -> tuple[Bundle, Array]:
    (state, probe), (nit, budget) = course.open(), limits
    state, probe, due = driver.spell(
        problem, state.within(constants), probe, nit, state.nfev + budget
    )
    going = driver.is_going(state, nit, driver.NEVER)
    return Bundle.of((state.bare(), probe)), jnp.stack([due, going])


@kernel.whole_program
def _attend(
    course: Bundle, findings: Bundle, problem: Problem, constants: Constants
) -> tuple[Bundle, Bundle]:
    state, probe = course.open()
    state, probe, found = checks.attend(problem, state.within(constants), probe, findings.open())
    return Bundle.of((state, probe)), Bundle.of(found)
