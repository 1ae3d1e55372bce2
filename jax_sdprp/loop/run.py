"""The one loop, which runs any `Task`: inside a trace, or from Python.

    while the solve is going, or a check is due:
        advance it                              # the only calls of the user's functions
        if a check is due, give it a turn       # it may ask `advance` to evaluate a probe

Inside a trace all of it is one program. From Python each of the task's methods is a program of its
own, so that Ctrl-C is heard between them, and a check is compiled only when one is due.
"""

import functools
from typing import Any

import jax
import numpy as np

from jax_sdprp.compiling import cache, float64, kernel
from jax_sdprp.loop import control, direct
from jax_sdprp.loop.task import Task, Until
from jax_sdprp.vector import PyTree

TO_THE_END = Until()


def run(task: Task, start: Any, until: Until = TO_THE_END) -> Any:
    """The task's result, with its derivatives if anything could ask for them."""
    if cache.is_direct():
        return _with_successor(_from_python, direct, task, start, until)[0]
    return task.differentiable(start, *cache.call(_detached, task, start, until))


def in_trace(task: Task, start: Any, until: Until = TO_THE_END) -> Any:
    """The result alone, for a caller that is itself a compiled program."""
    return kernel.fused(_whole, task, start, until)[0]


def is_small(task: Task, start: Any) -> bool:
    """Whether `vmap` would take such solves one after another."""
    return kernel.is_small(_whole, task, start, TO_THE_END)


def _detached(task: Task, start: Any, until: Until) -> tuple[Any, PyTree]:
    solve = functools.partial(kernel.fused, _whole)
    return _with_successor(solve, control, *task.detached(start), until)


def _with_successor(solve: Any, flow: Any, task: Task, start: Any, until: Until) -> Any:
    """The task's output; or, if it hands over to another, that one's."""
    output = solve(task, start, until)
    if (found := task.successor(output[0])) is None:
        return output
    return flow.run_if(found[1], lambda *_: solve(found[0], start, until), *output)


def _from_python(task: Task, start: Any, until: Until) -> tuple[Any, PyTree]:
    if not task.needs_float64 or jax.enable_x64.value:
        return _loop(direct.Programs(task, start), direct, start, until)
    task, start = float64.narrowed((task, start))
    with jax.enable_x64(True):
        return _from_python(task, start, until)


def _whole(task: Task, start: Any, until: Until) -> tuple[Any, PyTree]:
    if task.needs_float64 and not jax.enable_x64.value:
        return float64.inside(_whole)(task, start, until)
    if not task.has_checks:  # then the loop would go round only once
        return task.output(task.advance(task.begin(start), until)[0])
    return _loop(task, control, start, until)


def _loop(task: Any, flow: Any, start: Any, until: Until) -> tuple[Any, PyTree]:
    """`flow` is the module that gives the loop and the branch: `control`, or `direct`."""

    def turn(state: PyTree, findings: PyTree, checking: Any) -> tuple[PyTree, Any]:
        # Lanes in lockstep share their checks: while one is checking, the others take no steps.
        pause = until._replace(nfev=flow.zero_if_any_lane(checking, until.nfev))
        state, due = task.advance(state, pause)
        again = due | until.allows(task.position(state))
        return (*flow.run_if(due, task.check, state, findings), due), again

    state = task.begin(start)
    state, *_ = flow.repeat(turn, state, task.blank_findings(state), np.False_)
    return task.output(state)
