"""Running a solve inside a trace: spells of the hot loop, and between them the rare checks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.loop import control, core
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.result import Result
from jax_sdprp.state import Probe, State
from jax_sdprp.stopping import audit, checks, outcome, rule

NEVER = 2**31 - 1


def solve(problem: Problem, start: Start) -> Result:
    """The whole solve."""
    return kernel.call(whole, problem, start)


def whole(problem: Problem, start: Start) -> Result:
    state = core.begin(problem, start)
    return outcome.result(_run(problem, state, NEVER, NEVER).within(state.constants))


def resume(problem: Problem, state: State, nit: Any = NEVER, nfev: Any = NEVER) -> State:
    """Go on until the solve ends, or has `nit` iterations or `nfev` evaluations."""
    bare = kernel.call(_run, problem, state, jnp.int32(nit), jnp.int32(nfev))
    return bare.within(state.constants)


def _run(problem: Problem, state: State, nit: Any, nfev: Any) -> State:
    if state.audit is None:
        return spell(problem, state, None, nit, nfev)[0].bare()

    def attend(state: State, *rest: Any) -> control.Carry:
        # Without the objective, this is traced once for all the problems of a shape.
        return cache.call(checks.attend, problem.outline(), state, *rest)

    def turn(state: State, probe: Probe, findings: audit.Findings, _: Array) -> control.Carry:
        # Lanes in lockstep share their checks: while some probe, the others wait.
        pause = jnp.where(control.in_any_lane(probe.wanted), 0, nfev)
        state, probe, due = spell(problem, state, probe, nit, pause)
        again = due | is_going(state, nit, nfev)
        return *control.at_most_once(due, attend, state, probe, findings), again

    first = state, Probe.blank(state), audit.begin(state), jnp.ones_like(state.restarting)
    return control.repeat(lambda *carry: carry[-1], turn, *first)[0].bare()


def is_going(state: State, nit: Any, nfev: Any) -> Array:
    return ~state.done & ((state.nit < nit) | state.restarting) & (state.nfev < nfev)


def spell(
    problem: Problem, state: State, probe: Any, nit: Any, nfev: Any
) -> tuple[State, Any, Array]:
    """The hot loop, which holds the one call of the objective; and whether a check is due after it.

    It evaluates the probe, if that is wanted. If not, it runs until the solve ends or pauses.
    """

    def going(state: State, probe: Probe | None) -> Array:
        if probe is None or state.audit is None:
            return is_going(state, nit, nfev)
        return probe.wanted | (is_going(state, nit, nfev) & ~state.audit.due)

    def evaluate(state: State, probe: Probe | None) -> control.Carry:
        x = core.trial_point(state, probe)
        return core.advance(problem, state, probe, x, problem.objective(x))

    state, probe = control.repeat(going, evaluate, state, probe)
    state, due = rule.after_spell(state, probe, problem.method, problem.objective.eps)
    return state, probe, due
