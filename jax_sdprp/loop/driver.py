"""A solve inside a trace. The other drivers are made of these same pieces.

    while the solve is running, or a check is due:      # `run`
        while a point is wanted:                        # `evaluate_until_pause`
            evaluate the objective there                # its only call, so it is compiled once
            take a pass, or keep it for the check       # `take_in`
        review an ending, which may be overturned       # `rule.review`
        if a check is due, give it a turn               # `stopping/checks.py`

With an explicit `tol` there are no checks, the probe is None, and only the inner loop is left.

A method may also ask the inner loop to pause, for work that is too rare to be part of the pass.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.compiling import cache, kernel
from jax_sdprp.loop import control, core
from jax_sdprp.methods.base import Line, Pause
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Result
from jax_sdprp.state import State
from jax_sdprp.stopping import checks, outcome, rule
from jax_sdprp.stopping.probes import Findings, Probe
from jax_sdprp.vector import Vector

NEVER = 2**31 - 1


def solve(problem: Problem, start: Start) -> Result:
    """The whole solve."""
    return kernel.call(whole, problem, start)


def whole(problem: Problem, start: Start) -> Result:
    state = core.begin(problem, start)
    return outcome.result(run(problem, state, NEVER, NEVER).within(state.constants))


def resume(
    problem: Problem, state: State, until_nit: Any = NEVER, until_nfev: Any = NEVER
) -> State:
    """Go on until the solve ends, or its count of iterations or of evaluations is reached."""
    bare = kernel.call(run, problem, state, jnp.int32(until_nit), jnp.int32(until_nfev))
    return bare.within(state.constants)


def run(problem: Problem, state: State, until_nit: Any, until_nfev: Any) -> State:
    if not state.has_checks:
        return evaluate_until_pause(problem, state, None, until_nit, until_nfev)[0].bare()

    # Without the objective, this is traced once for all the problems of a shape.
    check = functools.partial(cache.call, checks.take_turn, problem.outline())

    def body(state: State, probe: Probe, findings: Findings, _: Array) -> control.Carry:
        # Lanes in lockstep share their checks: while some probe, the others wait.
        pause = jnp.where(control.in_any_lane(probe.wanted), 0, until_nfev)
        state, probe, due = evaluate_until_pause(problem, state, probe, until_nit, pause)
        again = due | is_going(state, until_nit, until_nfev)
        return *control.run_if(due, check, state, probe, findings), again

    first = state, Probe.blank(state), checks.blank_findings(state), jnp.ones_like(state.done)
    return control.while_loop(lambda *carry: carry[-1], body, *first)[0].bare()


def is_going(state: State, until_nit: Any, until_nfev: Any) -> Array:
    return ~state.done & ((state.nit < until_nit) | state.restarting) & (state.nfev < until_nfev)


def evaluate_until_pause(
    problem: Problem, state: State, probe: Any, until_nit: Any, until_nfev: Any
) -> tuple[State, Any, Array]:
    """Evaluate the probe if one is wanted, or else search. Also says whether a check is due."""

    def going(state: State, probe: Probe | None, until_nfev: Any = until_nfev) -> Array:
        if probe is None or state.audit is None:
            return is_going(state, until_nit, until_nfev)
        return probe.wanted | (is_going(state, until_nit, until_nfev) & ~state.audit.due)

    def evaluate(state: State, probe: Probe | None) -> control.Carry:
        x = next_point(state, probe)
        return take_in(problem, state, probe, x, problem.objective(x))

    def to_methods_pause(old: State, probe: Probe | None) -> control.Carry:
        pause, following = problem.method.next_pause(old.line, old.nfev), old.nfev + 1
        assert pause is not None
        # If one lane in lockstep pauses at once, the others do not run ahead while it waits.
        at_once = control.in_any_lane(going(old, probe) & (pause == following))
        last = jnp.minimum(jnp.where(at_once, following, pause), until_nfev)
        new, probe = control.while_loop(
            functools.partial(going, until_nfev=last), evaluate, old, probe
        )
        return after_pause(problem, old, new), probe

    body = to_methods_pause if _has_pauses(problem, state) else evaluate
    state, probe = control.while_loop(going, body, state, probe)
    state = rule.review(problem, state)
    return state, probe, checks.is_due(problem, state, probe)


def _has_pauses(problem: Problem, state: State) -> bool:
    return problem.method.next_pause(state.line, state.nfev) is not None


def after_pause(problem: Problem, old: State, new: State) -> State:
    """Give the method its turn, if it wants any. `old` is the state at the pause before."""
    if not _has_pauses(problem, new):
        return new
    pause = Pause(old.point, new.point, new.nit > old.nit, new.sizes, new.nfev)
    return new.along(cache.call(_at_pause, problem.outline(), new.line, pause, new.box))


def _at_pause(problem: Problem, line: Line, pause: Pause, box: Box) -> Line:
    return problem.method.at_pause(line, pause, box)


def next_point(state: State, probe: Probe | None) -> Vector:
    """Where the objective is wanted: at the probe, or at the line search's trial point."""
    step = state.direction * state.step_size
    return state.box.move(state.x, step if probe is None else probe.step.where(probe.wanted, step))


def take_in(
    problem: Problem, state: State, probe: Probe | None, x: Vector, evaluation: Evaluation
) -> tuple[State, Probe | None]:
    """Count the evaluation at x, and take a pass with it; or, if it is the probe's, keep it."""
    # The paper's method spares the gradient where the value alone rejects a trial.
    wanted = evaluation.has_gradient or problem.method.wants_gradient(
        state.line, state.f, evaluation.f
    )
    if wanted is True:
        g = evaluation.gradient()
    else:
        wanted = wanted | state.restarting | (probe is not None and probe.wanted)
        g = jax.lax.cond(wanted, evaluation.gradient, lambda: x.full(0))
    state = state.replace(nfev=state.nfev + 1, njev=state.njev + jnp.int32(wanted))
    new = Point(x, evaluation.f, g, evaluation.aux)

    outline = dataclasses.replace(problem.outline(), precondition=problem.precondition)
    after = cache.call(_pass, outline, state, new, probe and probe.wanted).within(state.constants)
    return after, probe and probe._replace(wanted=jnp.zeros_like(probe.wanted), f=new.f, g=g)


def _pass(problem: Problem, state: State, new: Point, probing: Array | None) -> State:
    take_pass = functools.partial(core.take_pass, problem)
    return control.pass_unless(probing, take_pass, state, new).bare()
