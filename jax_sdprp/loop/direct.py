"""A solve called from Python, outside any trace: the outer loop of `driver.py`, on the host.

The inner loop is one program and the checks are another, which is compiled only when one is first
due. Between programs the carry, a state without its constants and the probe, travels as a `Bundle`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.compiling.bundle import Bundle
from jax_sdprp.loop import chunks, core, driver
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Result
from jax_sdprp.sharding import typed_like
from jax_sdprp.state import Constants, State
from jax_sdprp.stopping import checks, outcome
from jax_sdprp.stopping.probes import Probe

# These solves are over too soon to repay full optimisation, which takes a third of the compile.
# Tiny ones, which people follow step by step, still get it, and so round as they do under jit.
QUICK_SIZES, QUICK_COST = range(17, 513), 32_768


def solve(problem: Problem, start: Start) -> Result:
    """The whole solve."""
    carry, constants = begin(problem, start)
    carry = _run(problem, carry, constants, start.x0.size, driver.NEVER)
    return cache.call(_result, carry, constants, effort=0)


def begin(problem: Problem, start: Start) -> tuple[Bundle, Constants]:
    if typed_like(start.x0, problem) is start.x0:  # else its params say where the state belongs
        problem = problem.outline()
    return cache.call(_begin, problem, start, effort=0)


def resume(problem: Problem, state: State, nit: int) -> State:
    """Go on until the solve ends, or has `nit` iterations."""
    carry = cache.call(_pack, state.bare(), effort=0)
    return state_of(_run(problem, carry, state.constants, state.x.size, nit), state.constants)


def state_of(carry: Bundle, constants: Constants) -> State:
    return cache.call(Bundle.open, carry, effort=0)[0].within(constants)


def effort_for(problem: Problem, size: int) -> int | None:
    """XLA's level of optimisation for a direct call, if it is not the highest."""
    return 1 if size in QUICK_SIZES and problem.objective.cost < QUICK_COST else None


def _run(problem: Problem, carry: Bundle, constants: Constants, size: int, nit: int) -> Bundle:
    effort = effort_for(problem, size)
    evaluate = cache.program(_evaluate, carry, problem, constants, effort=effort, donate=1)
    check = Checks(problem, constants, effort)

    def chunk(carry: Bundle, evaluations: np.int32) -> tuple[Bundle, bool]:
        while True:
            limits = np.array([nit, evaluations], np.int32)
            carry, flags = evaluate(carry, problem, constants, limits)
            due, going = np.asarray(flags)
            if not due:
                return carry, going
            carry = check(carry)

    return chunks.run(chunk, carry)


class Checks:
    """`checks.take_turn` on a carry, which it uses up. It keeps the findings between turns."""

    def __init__(self, problem: Problem, constants: Constants, effort: int | None) -> None:
        self._fixed, self._effort = (problem.outline(), constants), effort
        self._findings: Bundle | None = None

    def __call__(self, carry: Bundle) -> Bundle:
        if self._findings is None:
            self._findings = cache.call(_blank_findings, carry, effort=0)
            operands = carry, self._findings, *self._fixed
            self._program = cache.program(_check, *operands, effort=self._effort, donate=2)
        carry, self._findings = self._program(carry, self._findings, *self._fixed)
        return carry


@kernel.whole_program
def _begin(problem: Problem, start: Start) -> tuple[Bundle, Constants]:
    state = core.begin(problem, start)
    return Bundle.of((state.bare(), Probe.blank(state))), state.constants


@kernel.whole_program
def _pack(state: State) -> Bundle:
    return Bundle.of((state, Probe.blank(state)))


@kernel.whole_program
def _evaluate(
    carry: Bundle, problem: Problem, constants: Constants, limits: Array
) -> tuple[Bundle, Array]:
    (state, probe), (nit, evaluations) = carry.open(), limits
    state, probe, due = driver.evaluate_until_pause(
        problem, state.within(constants), probe, nit, state.nfev + evaluations
    )
    going = driver.is_going(state, nit, driver.NEVER)
    return Bundle.of((state.bare(), probe)), jnp.stack([due, going])


@kernel.whole_program
def _blank_findings(carry: Bundle) -> Bundle:
    return Bundle.of(checks.blank_findings(carry.open()[0]))


@kernel.whole_program
def _check(
    carry: Bundle, findings: Bundle, problem: Problem, constants: Constants
) -> tuple[Bundle, Bundle]:
    state, probe = carry.open()
    state, probe, found = checks.take_turn(problem, state.within(constants), probe, findings.open())
    return Bundle.of((state, probe)), Bundle.of(found)


@kernel.whole_program
def _result(carry: Bundle, constants: Constants) -> Result:
    return outcome.result(carry.open()[0].within(constants))
