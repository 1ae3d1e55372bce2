"""A solve with bounds alone, as a `Task`. `advance` is this:

    while a point is wanted:
        evaluate the objective there            # its only call, so it is compiled once
        take a pass, or keep it for the check   # `take_in`
    confirm any proposed ending, unless a check must come first

A method may also ask that loop to pause, for work that is too rare to be part of the pass.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.compiling import cache
from jax_sdprp.compiling.tracing import without_functions
from jax_sdprp.derivatives import implicit
from jax_sdprp.loop import control, core
from jax_sdprp.loop.task import Position, Task, Until
from jax_sdprp.methods.base import Line, Method, Pause
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Result
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State, bare, within
from jax_sdprp.stopping import checks, ending, outcome
from jax_sdprp.stopping.base import Carry, NoProbe, Probe, Rule
from jax_sdprp.stopping.findings import Findings
from jax_sdprp.vector import Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounded(Task):
    problem: Problem

    def begin(self, start: Start) -> Carry:
        return self.carry(core.begin(self.problem, start))

    def carry(self, state: State) -> Carry:
        """The state, with nothing proposed and no check under way."""
        probe = Probe.blank(state) if self.has_checks else NoProbe()
        return Carry(state, *vary_like((ending.no_proposal(state), probe), state.x))

    def advance(self, carry: Carry, until: Until) -> tuple[Carry, Array]:
        problem = self.problem

        def going(carry: Carry, until: Until = until) -> Array:
            waiting = carry.has_proposal | problem.rule.has_paused(carry.state)
            return carry.probe.wanted | (until.allows(self.position(carry)) & ~waiting)

        def evaluate(carry: Carry) -> Carry:
            x = next_point(carry)
            return take_in(problem, carry, x, problem.objective(x))

        def to_methods_pause(old: Carry) -> Carry:
            pause = problem.method.next_pause(old.state.line, old.state.nfev)
            following = old.state.nfev + 1
            # If one lane in lockstep pauses at once, the others do not run ahead while it waits.
            at_once = control.in_any_lane(going(old) & (pause == following))
            sooner = until.sooner(nfev=jnp.where(at_once, following, pause))
            new = control.while_loop(functools.partial(going, until=sooner), evaluate, old)
            return after_pause(problem.method, old, new)

        body = to_methods_pause if problem.method.has_pauses else evaluate
        return ending.at_pause(problem.rule, control.while_loop(going, body, carry))

    def position(self, carry: Carry) -> Position:
        state = carry.state
        return Position(state.done, state.nit, state.nfev, state.restarting)

    def free_set(self, carry: Carry) -> Vector:
        return carry.state.free

    def output(self, carry: Carry) -> tuple[Any, None]:
        return outcome.result(carry.state), None

    def differentiable(self, start: Start, result: Result, extras: None) -> Result:
        problem = self.problem
        return implicit.differentiable(problem.objective, problem.precondition, start.box, result)

    @property
    def has_checks(self) -> bool:
        return self.problem.rule.has_checks

    def blank_findings(self, carry: Carry) -> Findings:
        return checks.blank_findings(carry.state)

    def check(self, carry: Carry, findings: Findings) -> tuple[Carry, Findings]:
        method, rule = without_functions(self.problem.method), self.problem.rule
        after = cache.call(checks.take_turn, method, rule, carry, findings)
        return within(after, carry.state.constants)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Resumed(Bounded):
    """The same solve, from one `State` to a later one, which it returns bare."""

    def begin(self, state: Any) -> Carry:
        return self.carry(state)

    def output(self, carry: Carry) -> tuple[State, None]:
        return bare(carry.state), None

    def detached(self, start: Any) -> tuple[Task, Any]:
        return self, start  # a state is no solution, so its derivative is that of the iterations

    def differentiable(self, start: Any, result: Any, extras: None) -> Any:
        return result


def next_point(carry: Carry) -> Vector:
    """Where the objective is wanted: at the probe, or at the line search's trial point."""
    state = carry.state
    return state.box.move(state.x, carry.probe.in_place_of(state.direction * state.step_size))


def take_in(problem: Problem, carry: Carry, x: Vector, evaluation: Evaluation) -> Carry:
    """Count the evaluation at x, and take a pass with it; or, if it is the probe's, keep it."""
    (state, proposal, probe), method = carry, problem.method
    # The paper's method spares the gradient where the value alone rejects a trial.
    wanted = evaluation.has_gradient or method.wants_gradient(state.line, state.f, evaluation.f)
    if wanted is True:
        g = evaluation.gradient()
    else:
        wanted = wanted | state.restarting | probe.wanted
        g = jax.lax.cond(wanted, evaluation.gradient, lambda: x.full(0))
    state = state.replace(nfev=state.nfev + 1, njev=state.njev + jnp.int32(wanted))
    new = Point(x, evaluation.f, g, evaluation.aux)
    # Apart from the objective, the pass is traced once for all the problems of a shape.
    after, proposal = cache.call(_pass, method, problem.rule, Carry(state, proposal, probe), new)
    return Carry(within(after, state.constants), proposal, probe.answered(new))


def _pass(method: Method, rule: Rule, carry: Carry, new: Point) -> tuple[State, Array]:
    take_pass = functools.partial(core.take_pass, method, rule)
    state, proposal, probe = carry
    return bare(control.pass_unless(probe.wanted, take_pass, state, proposal, new))


def after_pause(method: Method, old: Carry, new: Carry) -> Carry:
    """Give the method its turn at a pause. `old` is the solve at the pause before."""
    before, state = old.state, new.state
    pause = Pause(before.point, state.point, state.nit > before.nit, state.sizes, state.nfev)
    line = cache.call(_at_pause, method, state.line, pause, state.box)
    return new._replace(state=state.along(line))


def _at_pause(method: Method, line: Line, pause: Pause, box: Box) -> Line:
    return method.at_pause(line, pause, box)
