"""A constrained solve by the method of multipliers, as a `Task`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.constraints import kkt, rounds
from jax_sdprp.constraints.outcome import with_rows
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.rounds import Round
from jax_sdprp.loop import control
from jax_sdprp.loop.bounded import Bounded
from jax_sdprp.loop.task import Position, Task, Until
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import SUCCESSES, Result, is_among
from jax_sdprp.state import Limits
from jax_sdprp.stopping import outcome
from jax_sdprp.stopping.base import Carry
from jax_sdprp.stopping.findings import Findings
from jax_sdprp.vector import Vector


class Spent(NamedTuple):
    """What another method has used of the limits, before it handed over."""

    nit: Any = np.int32(0)
    nfev: Any = np.int32(0)
    njev: Any = np.int32(0)


class _State(NamedTuple):
    inner: Carry  # of the bounded solve of this round
    now: Round


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constrained(Task):
    problem: Problem  # with the user's own objective
    rows: Rows
    first_multipliers: Vector
    spent: Spent

    @property
    def _bounded(self) -> Bounded:
        """For all that a round does without evaluating its objective."""
        return Bounded(self.problem)

    def begin(self, start: Start) -> _State:
        tol, steps, evaluations = start.limits
        left = Limits(tol, steps - self.spent.nit, evaluations - self.spent.nfev)
        start = start._replace(limits=left)
        state, first = rounds.begin(self.problem, start, self.rows, self.first_multipliers)
        return _State(self._bounded.carry(state), first)

    def advance(self, state: _State, until: Until) -> tuple[_State, Array]:
        own = Until(until.nit - self.spent.nit, until.nfev - self.spent.nfev)

        def to_next_test(old: _State, _: Array) -> tuple[tuple[_State, Array], Array]:
            augmented = old.now.augmented(self.problem, self.rows)
            task = Bounded(augmented.in_place_of(self.problem, old.inner.state.x))
            inner, due = task.advance(old.inner, own.sooner(nit=old.now.test_nit))
            new = _State(*rounds.at_pause(self.problem, self.rows, inner, old.now, due))
            return (new, due), ~due & until.allows(self.position(new))

        return control.repeat(to_next_test, state, jnp.array(False))

    def position(self, state: _State) -> Position:
        _, nit, nfev, unfinished = self._bounded.position(state.inner)
        return Position(state.now.done, nit + self.spent.nit, nfev + self.spent.nfev, unfinished)

    def free_set(self, state: _State) -> Vector:
        return self._bounded.free_set(state.inner)

    def output(self, whole: _State) -> tuple[Result, kkt.Stationary]:
        state, now, rows = whole.inner.state, whole.now, self.rows
        parts, evaluated = state.aux, state.nfev > 0  # until then, f and the gradient are NaN
        _, multipliers = now.augmented(self.problem, rows).residuals(parts.c)
        result = dataclasses.replace(
            outcome.result(state),
            fun=jnp.where(evaluated, parts.f, state.f),
            grad=parts.g.where(evaluated, state.gradient),
            aux=parts.aux,
            success=is_among(now.status, *SUCCESSES),
            status=now.status,
            nit=state.nit + self.spent.nit,
            nfev=state.nfev + self.spent.nfev,
            njev=state.njev + self.spent.njev,
        )
        extras = kkt.Stationary(state.gradient, multipliers, now.scales.penalties(1))
        return with_rows(result, rows, parts.c, multipliers), extras

    def differentiable(self, start: Start, result: Result, extras: kkt.Stationary) -> Result:
        return kkt.differentiable(self.problem.objective, self.rows, start.box, result, extras)

    @property
    def has_checks(self) -> bool:
        return self._bounded.has_checks

    def blank_findings(self, state: _State) -> Findings:
        return self._bounded.blank_findings(state.inner)

    def check(self, state: _State, findings: Findings) -> tuple[_State, Findings]:
        inner, findings = self._bounded.check(state.inner, findings)
        return _State(inner, state.now), findings
