"""The loop turned inside out: it asks for a point, and is told the value and the gradient there."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.loop import direct, driver
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Result, Status
from jax_sdprp.state import State
from jax_sdprp.stopping import checks, outcome, rule
from jax_sdprp.stopping.probes import Probe
from jax_sdprp.vector import Vector

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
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
        self._carry, constants = direct.begin(problem, start)
        effort = 0 if start.x0.size <= direct.QUICK_SIZES.stop else None
        self._checks = direct.Checks(problem, constants, effort)
        self._fixed = cache.call(Bundle.of, (problem, constants), effort=0)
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
        return jax.device_get(cache.call(_result, self._carry, self._fixed, exhausted, effort=0))

    @_in_float64
    def _take_turn(self) -> bool:
        """Give the check a turn, and say whether it wants another probe."""
        self._carry = self._checks(self._carry)
        self._look()
        return self._probing

    def _look(self) -> None:
        self._carry, head = cache.call(_review, self._carry, self._fixed, effort=0)
        self._receive(head)

    def _receive(self, head: Array) -> None:
        figures = np.asarray(head)
        status, self.nit, self.restarting, due, probing = map(int, figures[:_FIGURES].tolist())
        self.status, self.trial = Status(status), figures[_FIGURES:]
        self.due, self._probing = bool(due), bool(probing)


def _open(carry: Bundle, fixed: Bundle) -> tuple[Problem, State, Probe | None]:
    (state, probe), (problem, constants) = carry.open(), fixed.open()
    return problem, state.within(constants), probe


def _close(problem: Problem, state: State, probe: Probe | None) -> tuple[Bundle, Array]:
    """The carry at a pause, and one vector with all that the host reads."""
    state = rule.review(problem, state)
    due = checks.is_due(problem, state, probe)
    figures = state.status, state.nit, state.restarting, due, due if probe is None else probe.wanted
    head = [a.astype(jnp.float64)[None] for a in figures] + [
        *driver.next_point(state, probe).leaves
    ]
    return Bundle.of((state.bare(), probe)), jnp.concatenate(head)


@kernel.whole_program
def _review(carry: Bundle, fixed: Bundle) -> tuple[Bundle, Array]:
    return _close(*_open(carry, fixed))


@kernel.whole_program
def _advance(carry: Bundle, fixed: Bundle, told: Array) -> tuple[Bundle, Array]:
    problem, state, probe = _open(carry, fixed)
    x, g = (Vector([part]) for part in jnp.split(told[1:], 2))
    evaluation = Evaluation(told[0], None, lambda: g, True)
    new, probe = driver.take_in(problem, state, probe, x, evaluation)
    return _close(problem, driver.after_pause(problem, state, new), probe)


@kernel.whole_program
def _result(carry: Bundle, fixed: Bundle, exhausted: Array) -> Result:
    problem, state, _ = _open(carry, fixed)
    return outcome.result(rule.review(problem, rule.end(state, (exhausted, Status.MAX_EVALS))))
