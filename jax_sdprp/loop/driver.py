"""Running a solve: the hot loop, and between its spells the rare checks that evaluate too.

Inside a trace it is all one program. A direct call runs the parts from Python, so that a check is
compiled only when it is first due.
"""

import functools
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.loop import audit, checks, core, escape, stopping
from jax_sdprp.loop.checks import Check
from jax_sdprp.loop.state import State
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Result
from jax_sdprp.vector import typed_like

NEVER = 2**31 - 1
# These solves are over too soon to repay full optimisation, which takes a third of the compile.
# Tiny ones, which people follow step by step, still get it, and so round as they do under jit.
QUICK_SIZES, QUICK_COST = range(17, 513), 32_768


def solve(problem: Problem, start: Start) -> Result:
    """The whole solve."""
    if cache.is_direct():
        return _resume_directly(problem, begin(problem, start), NEVER)[1]
    return kernel.call(whole, problem, start)


def whole(problem: Problem, start: Start) -> Result:
    return stopping.result(_run(problem, core.begin(problem, start), NEVER, NEVER))


def begin(problem: Problem, start: Start) -> State:
    if typed_like(start.x0, problem) is start.x0:  # else its params say where the state belongs
        problem = problem.outline()
    return cache.call(_begin if cache.is_direct() else core.begin, problem, start, effort=0)


def _begin(problem: Problem, start: Start) -> State:
    return kernel.call_here(core.begin, problem, start)


def resume(problem: Problem, state: State, nit: Any = NEVER, nfev: Any = NEVER) -> State:
    """Inside a trace: go on until the solve ends, or has `nit` iterations or `nfev` evaluations."""
    bare = kernel.call(_run_bare, problem, state, jnp.int32(nit), jnp.int32(nfev))
    return bare.replace(constants=state.constants)


def step(problem: Problem, state: State, iterations: int) -> State:
    """Take this many more iterations. With none, evaluate the start."""
    if cache.is_direct():
        return _resume_directly(problem, state, int(state.nit) + iterations)[0]
    return cache.call(resume, problem, state, state.nit + iterations)


def _run_bare(problem: Problem, state: State, nit: Array, nfev: Array) -> State:
    return core.bare(_run(problem, state, nit, nfev))


def _run(problem: Problem, state: State, nit: Any, nfev: Any) -> State:
    if state.audit is None:
        return _iterate(problem, state, nit, nfev)

    # The checks are rare, so they wait outside the hot loop. Under vmap, lanes then share them.
    def spell(state: State) -> State:
        state = if_due(audit, _iterate(problem, state, nit, nfev))
        return state if state.stop is None else if_due(escape, stopping.fall_back(state))

    def if_due(check: ModuleType, state: State) -> State:
        due = check.is_due(state, problem.objective.eps)
        return core.at_most_once(
            due,
            functools.partial(checks.run, Check(check, problem.outline()), problem, due=due),
            state,
        )

    return core.repeat(lambda state: _is_going(state, nit, nfev), spell, state)


def _is_going(state: State, nit: Any, nfev: Any) -> Array:
    return ~state.done & ((state.nit < nit) | state.restarting) & (state.nfev < nfev)


def _iterate(problem: Problem, state: State, nit: Any, nfev: Any) -> State:
    """Evaluate until the solve ends, or pauses, or an audit is due."""

    def going(state: State) -> Array:
        return _is_going(state, nit, nfev) & (state.audit is None or ~state.audit.due)

    def evaluate(state: State) -> State:
        x = core.trial_point(state)
        return core.advance(problem, state, x, problem.objective(x))

    return core.repeat(going, evaluate, state)


def _resume_directly(problem: Problem, state: State, nit: int) -> tuple[State, Result]:
    constants, limit = state.constants, np.int32(nit)
    effort = effort_for(problem, state.x.size)
    while True:
        state, result, due = cache.call(_spell, problem, state, limit, effort=effort)
        state = state.replace(constants=constants)
        # Reading this also waits for the program, which may share memory with the user's arrays.
        if (number := int(due)) < 0:
            return state, result
        check = Check(checks.CHECKS[number], problem.outline())
        state = cache.call(run_check, check, problem, state, effort=effort).replace(
            constants=constants
        )


def effort_for(problem: Problem, size: int) -> int | None:
    """XLA's level of optimisation for a direct call, if it is not the highest."""
    return 1 if size in QUICK_SIZES and problem.objective.cost < QUICK_COST else None


def _spell(problem: Problem, state: State, nit: Array) -> tuple[State, Result, Array]:
    def spell(problem: Problem, state: State, nit: Array) -> tuple[State, Result, Array]:
        state = stopping.fall_back(_iterate(problem, state, nit, NEVER))
        return (
            core.bare(state),
            stopping.result(state),
            checks.first_due(state, problem.objective.eps),
        )

    return kernel.call_here(spell, problem, state, nit)


def run_check(check: Check, problem: Problem, state: State) -> State:
    return kernel.call_here(lambda *inputs: core.bare(checks.run(*inputs)), check, problem, state)
