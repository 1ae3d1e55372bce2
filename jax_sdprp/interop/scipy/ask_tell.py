"""The loop turned inside out: it asks for a point, and is told the value and the gradient there.

The host calls a program for every evaluation, so the state travels as a `Bundle`. Without that, a
small solve takes 1.3 times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.loop import bounded
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Result, Status
from jax_sdprp.state import bare, within
from jax_sdprp.stopping import ending, outcome
from jax_sdprp.stopping.base import Carry
from jax_sdprp.vector import Vector

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
SMALL = 512  # up to so many variables, optimising the checks would take longer than it saves
_FIGURES = 5  # the status, nit, and whether it is restarting, a check is due, and a probe is wanted


def _in_float64(method: Callable[..., Any]) -> Callable[..., Any]:
    """The solver's own programs run with x64 on, and on the CPU. The user's functions do not."""

    @functools.wraps(method)
    def wrapped(*arguments: Any) -> Any:
        has_cpu = "cpu" in (jax.config.values["jax_platforms"] or "cpu")
        with jax.enable_x64(True), jax.default_device("cpu" if has_cpu else None):
            return method(*arguments)

    return wrapped


class AskTell:
    """One solve of a float64 vector. `problem` has no functions."""

    @_in_float64
    def __init__(self, problem: Problem, start: Start) -> None:
        self._carry, self._fixed = cache.call(_begin, problem, start)
        self._findings: Bundle | None = None
        self._effort = 0 if start.x0.size <= SMALL and cache.is_direct() else None
        self._advance = cache.program(_advance, self._carry, self._fixed, donate=1)
        self._look()

    @_in_float64
    def tell(self, f: float, g: np.ndarray) -> None:
        """Take in the evaluation at `trial`, and update it and the other attributes."""
        told = np.concatenate([[f], self.trial, g])
        self._carry, head = self._advance(self._carry, self._fixed, told)
        self._receive(head)

    def run_check(self, evaluate: Evaluate) -> None:
        """Run the check that is `due`, with its own evaluations."""
        while self._take_turn():
            self.tell(*evaluate(self.trial))

    @_in_float64
    def result(self, exhausted: bool) -> Result:
        """The result so far, on the host. If `exhausted`, it ends at its evaluation limit."""
        return jax.device_get(cache.call(_result, self._carry, self._fixed, exhausted))

    @_in_float64
    def _take_turn(self) -> bool:
        """Give the check a turn, and say whether it wants another probe."""
        if self._findings is None:  # most solves never compile the checks
            self._findings = cache.call(_blank_findings, self._carry, self._fixed)
            operands = self._carry, self._findings, self._fixed
            self._check = cache.program(_check, *operands, effort=self._effort, donate=2)
        self._carry, self._findings = self._check(self._carry, self._findings, self._fixed)
        self._look()
        return self._probing

    def _look(self) -> None:
        self._carry, head = cache.call(_review, self._carry, self._fixed)
        self._receive(head)

    def _receive(self, head: Array) -> None:
        figures = np.asarray(head)
        status, self.nit, self.restarting, due, probing = map(int, figures[:_FIGURES].tolist())
        self.status, self.trial = Status(status), figures[_FIGURES:]
        self.due, self._probing = bool(due), bool(probing)


def _open(carry: Bundle, fixed: Bundle) -> tuple[Problem, Carry]:
    problem, constants = fixed.open()
    return problem, within(carry.open(), constants)


def _close(problem: Problem, carry: Carry) -> tuple[Bundle, Array]:
    """The carry at a pause, and one vector with all that the host reads."""
    carry, due = ending.at_pause(problem.rule, carry)
    state = carry.state
    figures = state.status, state.nit, state.restarting, due, carry.probe.wanted
    head = [jnp.stack([jnp.float64(a) for a in figures]), *bounded.next_point(carry).leaves]
    return Bundle.of(bare(carry)), jnp.concatenate(head)


@kernel.whole_program
def _begin(problem: Problem, start: Start) -> tuple[Bundle, Bundle]:
    carry = bounded.Bounded(problem).begin(start)
    return Bundle.of(bare(carry)), Bundle.of((problem, carry.state.constants))


@kernel.whole_program
def _blank_findings(bundle: Bundle, fixed: Bundle) -> Bundle:
    problem, carry = _open(bundle, fixed)
    return Bundle.of(bounded.Bounded(problem).blank_findings(carry))


@kernel.whole_program
def _check(bundle: Bundle, findings: Bundle, fixed: Bundle) -> tuple[Bundle, Bundle]:
    problem, carry = _open(bundle, fixed)
    carry, found = bounded.Bounded(problem).check(carry, findings.open())
    return Bundle.of(bare(carry)), Bundle.of(found)


@kernel.whole_program
def _review(carry: Bundle, fixed: Bundle) -> tuple[Bundle, Array]:
    return _close(*_open(carry, fixed))


@kernel.whole_program
def _advance(carry: Bundle, fixed: Bundle, told: Array) -> tuple[Bundle, Array]:
    problem, old = _open(carry, fixed)
    x, g = (Vector([part]) for part in jnp.split(told[1:], 2))
    new = bounded.take_in(problem, old, x, Evaluation(told[0], None, lambda: g, True))
    if problem.method.has_pauses:
        new = bounded.after_pause(problem.method, old, new)
    return _close(problem, new)


@kernel.whole_program
def _result(bundle: Bundle, fixed: Bundle, exhausted: Array) -> Result:
    """No evaluation may be left for a check, so whatever passes the review is confirmed."""
    problem, carry = _open(bundle, fixed)
    at_limit = ending.propose(carry.state, (exhausted, Status.MAX_EVALS))
    proposal = jnp.where(carry.has_proposal | carry.state.done, carry.proposal, at_limit)
    state, proposal, _ = problem.rule.review(carry._replace(proposal=proposal))
    return outcome.result(ending.confirm(state, proposal))
