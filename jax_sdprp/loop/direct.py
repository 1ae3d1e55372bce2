"""A task called from Python, outside any trace: its methods as programs, and Python's own loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.compiling.tracing import functions_in, outline, without_functions
from jax_sdprp.loop import chunks
from jax_sdprp.loop.task import Position, Task, Until
from jax_sdprp.state import Constants, bare, constants_of, within
from jax_sdprp.vector import PyTree, Vector

# These solves are over too soon to repay full optimisation, which adds a fifth to the compile.
# Tiny ones, which people follow step by step, still get it, and so round as they do under jit.
QUICK_SIZES, QUICK_COST = range(17, 513), 32_768


class Programs:
    """One solve of a task. It has the task's methods, each of which uses up the state it gets."""

    def __init__(self, task: Task, start: Any) -> None:
        self._task, self._bare_task, self._pace = task, without_functions(task), chunks.Pace()
        self._programs: dict[Any, Any] = {}
        size = jax.tree.leaves(start, lambda node: isinstance(node, Vector))[0].size
        cost = max((function.code.cost for function in functions_in(task)), default=0)
        self._effort = 1 if size in QUICK_SIZES and cost < QUICK_COST else None

    def begin(self, start: Any) -> PyTree:
        state, self._constants = cache.call(_begin, outline(self._task), start)
        return state

    def advance(self, state: PyTree, until: Until) -> tuple[PyTree, bool]:
        """For about a second at most."""
        limits = np.array([*until, self._pace.budget], np.int32)
        with self._pace.chunk():
            state, figures = self._call(_advance, 1, state, self._task, self._constants, limits)
            due, done, nit, nfev, unfinished = np.asarray(figures)  # this waits for the program
        if not due:
            self._pace.adapt(state)
        self._position = Position(done > 0, nit, nfev, unfinished > 0)
        return state, due > 0

    def position(self, state: PyTree) -> Position:
        return self._position

    def blank_findings(self, state: PyTree) -> None:
        return None  # they take as much room as the state, so they wait for the first check

    def check(self, state: PyTree, findings: PyTree) -> tuple[PyTree, PyTree]:
        fixed = self._bare_task, self._constants
        if findings is None:
            findings = cache.call(_blank_findings, state, *fixed)
        return self._call(_check, 2, state, findings, *fixed)

    def output(self, state: PyTree) -> tuple[Any, None]:
        return cache.call(_result, state, self._bare_task, self._constants), None

    def _call(self, function: Callable[..., PyTree], donate: int, *operands: PyTree) -> PyTree:
        if function not in self._programs:  # looking it up costs as much as calling it
            program = cache.program(function, *operands, effort=self._effort, donate=donate)
            self._programs[function] = program
        return self._programs[function](*operands)


def repeat(body: Callable[..., tuple[Any, Any]], *operands: Any) -> Any:
    again = True
    while again:
        operands, again = body(*operands)
    return operands


def run_if(condition: bool, body: Callable[..., Any], *operands: Any) -> Any:
    return body(*operands) if condition else operands


def zero_if_any_lane(flag: bool, count: Any) -> Any:
    return count  # there are no lanes, so none has to wait


# The programs. Between them the state travels without its constants, which none of them changes.


@kernel.whole_program
def _begin(task: Task, start: Any) -> tuple[PyTree, Constants]:
    state = task.begin(start)
    return bare(state), constants_of(state)


@kernel.whole_program
def _advance(old: PyTree, task: Task, constants: Constants, limits: Array) -> tuple[PyTree, Array]:
    state, (nit, nfev, budget) = within(old, constants), limits
    until = Until(nit, nfev).sooner(nfev=task.position(state).nfev + budget)
    state, due = task.advance(state, until)
    return bare(state), jnp.stack([a.astype(jnp.int32) for a in (due, *task.position(state))])


@kernel.whole_program
def _blank_findings(state: PyTree, task: Task, constants: Constants) -> PyTree:
    return task.blank_findings(within(state, constants))


@kernel.whole_program
def _check(state: PyTree, findings: PyTree, task: Task, constants: Constants) -> PyTree:
    return bare(task.check(within(state, constants), findings))


@kernel.whole_program
def _result(state: PyTree, task: Task, constants: Constants) -> Any:
    return task.output(within(state, constants))[0]
