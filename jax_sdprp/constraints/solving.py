"""A constrained solve from its first state to its `Result`: in a trace, or from Python."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.constraints import feasibility, rounds
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.rounds import Round
from jax_sdprp.loop import chunks, control, direct, driver
from jax_sdprp.loop.observe import Observers, Watched
from jax_sdprp.loop.progress import Bar
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Result, Status
from jax_sdprp.state import Constants, State
from jax_sdprp.stopping import outcome
from jax_sdprp.vector import Vector, max_norm

Carry = tuple[State, Round, Watched]  # the state is bare


class Task(NamedTuple):
    """What stays the same throughout."""

    problem: Problem
    rows: Rows
    observers: Observers


class Solution(NamedTuple):
    """The result, and what its derivatives need beside it."""

    result: Result
    gradient: Vector  # of the Lagrangian
    multipliers: Vector
    penalties: Vector  # that match each row to the objective


def solve(task: Task, start: Start, multipliers: Vector) -> Solution:
    """Inside a trace."""
    return kernel.call(_whole, *jax.lax.stop_gradient((task, start, multipliers)))


def solve_directly(task: Task, start: Start, multipliers: Vector) -> Solution:
    """From Python, in chunks."""
    carry, constants = cache.call(_begin, task, start, multipliers, effort=0)
    effort = direct.effort_for(task.problem, start.x0.size)
    program = cache.program(_chunk, carry, task, constants, effort=effort, donate=1)
    carry = chunks.run(lambda old, budget: program(old, task, constants, budget), carry)
    return cache.call(_solution, carry, task, constants, effort=0)


def _whole(task: Task, start: Start, multipliers: Vector) -> Solution:
    carry, constants = _begin(task, start, multipliers)
    return _solution(_iterate(carry, task, constants, driver.NEVER)[0], task, constants)


def _begin(task: Task, start: Start, multipliers: Vector) -> tuple[Carry, Constants]:
    state, now = rounds.begin(task.problem, start, task.rows, multipliers)
    return (state.bare(), now, Watched.begin(task.observers, state)), state.constants


def _iterate(carry: Carry, task: Task, constants: Constants, budget: Any) -> tuple[Carry, Array]:
    """Take at most `budget` iterations, and say whether the solve goes on."""
    (problem, rows, observers), first, bar = task, carry[0].within(constants), Bar()
    last = first.nit + jnp.minimum(budget, driver.NEVER - first.nit)

    def going(state: State, now: Round, _: Watched) -> Array:
        return ~now.ended & (state.nit < last)

    def body(old: State, now: Round, watched: Watched) -> control.Carry:
        until_nit = jnp.minimum(watched.next_look(observers, old), last) if observers else last
        new, now = rounds.advance(problem, rows, old, now, until_nit)
        if observers:
            seen = _as_seen(new, now)
            watched = watched.after(observers, bar, old, seen, _report(task, new, now).result)
        return new, now, watched

    state, now, watched = control.while_loop(going, body, first, *carry[1:])
    return (state.bare(), now, watched), ~now.ended


_chunk = kernel.whole_program(_iterate)


def _as_seen(state: State, now: Round) -> State:
    """With the objective's own value, and the status of the whole solve."""
    f = jnp.where(state.nfev > 0, state.aux.f, state.f)  # which is NaN until then
    return state.replace(f=f, status=jnp.where(now.ended, state.status, Status.RUNNING.value))


def _solution(carry: Carry, task: Task, constants: Constants) -> Solution:
    state, now, watched = carry
    solution = _report(task, state.within(constants), now)
    result = dataclasses.replace(solution.result, history=watched.padded_history(state.nit))
    return solution._replace(result=result)


def _report(task: Task, state: State, now: Round) -> Solution:
    rows, parts, dtype = task.rows, state.aux, state.f.dtype
    _, multipliers = now.augmented(task.problem, rows).residuals(parts.c)
    excesses = rows.packing.tree(feasibility.violations(rows, parts.c))
    violations = jnp.stack([max_norm(Vector(jax.tree.leaves(each)), dtype) for each in excesses])
    seen = _as_seen(state, now)
    result = dataclasses.replace(
        outcome.result(seen),
        grad=parts.g.where(state.nfev > 0, state.gradient),
        aux=parts.aux,
        multipliers=rows.packing.tree(multipliers),
        violation=jnp.where(state.nfev > 0, jnp.max(violations), state.f),
        _worst=jnp.argmax(violations).astype(jnp.int32),
    )
    return Solution(result, state.gradient, multipliers, now.scales.penalties(1))
