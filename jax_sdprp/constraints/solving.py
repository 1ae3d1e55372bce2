"""A constrained solve by the method of multipliers, as a `Task`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.constraints import decision, kkt, rounds
from jax_sdprp.constraints.lagrangian import Augmented
from jax_sdprp.constraints.outcome import with_rows
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.restart import restart
from jax_sdprp.constraints.review import Ended, review
from jax_sdprp.constraints.rounds import Past, Round
from jax_sdprp.loop import control
from jax_sdprp.loop.bounded import Bounded
from jax_sdprp.loop.task import Position, Task, Until
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import SUCCESSES, Result, is_among
from jax_sdprp.state import Limits, State, bare, within
from jax_sdprp.stopping import ending, outcome
from jax_sdprp.stopping.base import Carry
from jax_sdprp.stopping.findings import Findings
from jax_sdprp.vector import Vector, select


class Spent(NamedTuple):
    """What another method has used of the limits, before it handed over."""

    nit: Any = np.int32(0)
    nfev: Any = np.int32(0)
    njev: Any = np.int32(0)


class _State(NamedTuple):
    inner: Carry  # of the bounded solve of this round
    now: Round
    past: Past


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constrained(Task):
    problem: Problem  # with the user's own objective
    rows: Rows
    first_multipliers: Vector
    spent: Spent
    first_penalty: float = dataclasses.field(metadata={"static": True})
    whitens: bool = dataclasses.field(metadata={"static": True})  # see `penalty.py`

    @property
    def _bounded(self) -> Bounded:
        """For all that a round does without evaluating its objective."""
        return Bounded(self.problem)

    def begin(self, start: Start) -> _State:
        tol, steps, evaluations = start.limits
        left = Limits(tol, steps - self.spent.nit, evaluations - self.spent.nfev)
        start = start._replace(limits=left)
        state, now, past = rounds.begin(
            self.problem, start, self.rows, self.first_multipliers, self.first_penalty, self.whitens
        )
        return _State(self._bounded.carry(state), now, past)

    def advance(self, state: _State, until: Until) -> tuple[_State, Array]:
        own = Until(until.nit - self.spent.nit, until.nfev - self.spent.nfev)

        def to_next_test(old: _State, _: Array) -> tuple[tuple[_State, Array], Array]:
            augmented = old.now.augmented(self.problem, self.rows)
            inner, due = self._run(augmented, old, own.sooner(nit=old.now.test_nit))
            (state, proposal, probe), rule = inner, self.problem.rule
            residuals = augmented.residuals(state.aux.c)
            now, over = rounds.test(rule, self.rows, state, old.now, *residuals, due)

            def end_round(state: State, proposal: Array, now: Round, past: Past) -> Any:
                return self._after(Ended(rule, augmented, state, now, past, *residuals), proposal)

            state, proposal, *rest = control.run_if(over, end_round, state, proposal, now, old.past)
            new = _State(Carry(state, proposal, probe), *rest)
            return (new, due), ~due & until.allows(self.position(new))

        return control.repeat(to_next_test, state, jnp.array(False))

    def _run(self, augmented: Augmented, old: _State, until: Until) -> tuple[Carry, Array]:
        """The bounded solver, up to its next pause."""
        task = Bounded(augmented.in_place_of(self.problem, old.inner.state.x))
        if self.problem.rule.must_settle:
            return task.advance(old.inner, until)
        tol = old.inner.state.limits.tol  # which is for f, and says nothing of the violation
        inner, due = task.advance(_with_tol(old.inner, jnp.where(old.now.restoring, 0, tol)), until)
        return _with_tol(inner, tol), due

    def _after(self, ended: Ended, proposal: Array) -> tuple[State, Array, Round, Past]:
        """End the solve, or begin its next round."""
        found, probes = review(ended)
        state = ended.state.replace(nfev=ended.state.nfev + probes, njev=ended.state.njev + probes)
        ended = dataclasses.replace(ended, state=state)
        choice = decision.decide(ended, found)
        last = ended.now._replace(status=ending.final(ended.now.status, choice.status))

        following = decision.next_round(ended, found, choice)
        new, new_proposal = restart(self.problem, ended, found, choice, following)
        going_on = bare((new, new_proposal, following._replace(test_f=new.f)))
        chosen = select(last.done, bare((state, proposal, last)), going_on)
        state, proposal, now = within(chosen, state.constants)
        return state, proposal, now, decision.next_past(ended, found, choice)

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
        extras = kkt.Stationary(state.gradient, multipliers, now.scales.penalty(1).diagonal)
        was_feasible = jnp.isfinite(whole.past.feasible_f)
        return with_rows(result, rows, parts.c, multipliers, was_feasible), extras

    def differentiable(self, start: Start, result: Result, extras: kkt.Stationary) -> Result:
        return kkt.differentiable(self.problem.objective, self.rows, start.box, result, extras)

    @property
    def has_checks(self) -> bool:
        return self._bounded.has_checks

    def blank_findings(self, state: _State) -> Findings:
        return self._bounded.blank_findings(state.inner)

    def check(self, state: _State, findings: Findings) -> tuple[_State, Findings]:
        inner, findings = self._bounded.check(state.inner, findings)
        return state._replace(inner=inner), findings


def _with_tol(carry: Carry, tol: Array) -> Carry:
    constants = carry.state.constants._replace(limits=carry.state.limits._replace(tol=tol))
    return carry._replace(state=carry.state.replace(constants=constants))
