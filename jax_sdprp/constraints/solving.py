"""A constrained solve from its first state to its `Result`, as a task for `loop/watching.py`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_sdprp.compiling import kernel
from jax_sdprp.constraints import feasibility, rounds
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.rounds import Round
from jax_sdprp.loop import watching
from jax_sdprp.loop.observe import Observers
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import History, Result, Status
from jax_sdprp.state import State
from jax_sdprp.stopping import outcome
from jax_sdprp.vector import Vector, max_norm


class Solution(NamedTuple):
    """The result, and what its derivatives need beside it."""

    result: Result
    gradient: Vector  # of the Lagrangian
    multipliers: Vector
    penalties: Vector  # that match each row to the objective


class Constrained(NamedTuple):
    problem: Problem
    rows: Rows
    first_multipliers: Vector

    def begin(self, start: Start) -> tuple[State, Round]:
        return rounds.begin(self.problem, start, self.rows, self.first_multipliers)

    def advance(self, state: State, now: Round, until_nit: Any) -> tuple[State, Round]:
        return rounds.advance(self.problem, self.rows, state, now, until_nit)

    def as_seen(self, state: State, now: Round) -> State:
        """With the objective's own value, and the status of the whole solve."""
        f = jnp.where(state.nfev > 0, state.aux.f, state.f)  # which is NaN until then
        return state.replace(f=f, status=jnp.where(now.ended, state.status, Status.RUNNING.value))

    def result(self, state: State, now: Round) -> Result:
        return self.output(state, now, None).result

    def output(self, state: State, now: Round, history: History | None) -> Solution:
        rows, parts, dtype = self.rows, state.aux, state.f.dtype
        _, multipliers = now.augmented(self.problem, rows).residuals(parts.c)
        excesses = rows.packing.tree(feasibility.violations(rows, parts.c))
        worst = jnp.stack([max_norm(Vector(jax.tree.leaves(each)), dtype) for each in excesses])
        result = dataclasses.replace(
            outcome.result(self.as_seen(state, now)),
            grad=parts.g.where(state.nfev > 0, state.gradient),
            aux=parts.aux,
            history=history,
            multipliers=rows.packing.tree(multipliers),
            violation=jnp.where(state.nfev > 0, jnp.max(worst), state.f),
            _worst=jnp.argmax(worst).astype(jnp.int32),
        )
        return Solution(result, state.gradient, multipliers, now.scales.penalties(1))


def solve(task: Constrained, start: Start, observers: Observers) -> Solution:
    """Inside a trace."""
    return kernel.call(watching.solve, *jax.lax.stop_gradient((task, start, observers)))
