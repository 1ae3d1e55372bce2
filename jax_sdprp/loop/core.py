"""The first state, and the pass: what a solve does with each evaluation of the objective.

There is no inner loop for the line search. Each pass judges one trial point, and leaves the next in
the state as clip(x + step_size · direction): along a new direction if the trial was accepted, and
along the same one if not.

A restart makes the method forget its past. Its trial, usually of step size 0, is accepted without
a search, and is not an iteration. The first evaluation of a solve is a restart.
"""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.loop import control
from jax_sdprp.measure import measure
from jax_sdprp.methods.base import Method, Step
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Objective
from jax_sdprp.result import Status
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import Constants, Progress, State
from jax_sdprp.stopping import ending
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import Vector, reduce


def first_point(start: Start, objective: Objective) -> tuple[Vector, Constants, list[Any]]:
    """x0 clipped to the box; the constants; and the reasons to end before any evaluation."""
    (x0, box, limits), dtype = start, objective.dtype
    x0 = vary_like(x0, objective, box, limits)
    box, finite = box.laid_out_like(x0), abs(x0) < jnp.inf
    faults = [x0.full(1).where(~mask) for mask in (box.is_valid(), finite)]
    invalid, not_finite = reduce(dtype, peaks=faults)
    x = box.project(x0.where(finite)).where(invalid == 0, x0)
    reasons = [(invalid != 0, Status.INVALID_BOUNDS), (not_finite != 0, Status.NOT_FINITE)]
    return x, Constants(box, limits._replace(tol=start.tolerance(dtype))), reasons


def begin(problem: Problem, start: Start) -> State:
    """The state before any evaluation."""
    objective, method, dtype = problem.objective, problem.method, problem.objective.dtype
    x, constants, reasons = first_point(start, objective)
    (size,) = reduce(dtype, peaks=[abs(x)])
    zero, count, unused = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), cast(Any, None)
    zeros, none, infinity = x.full(0), x.full(False, bool), jnp.full((), jnp.inf, dtype)
    horizon = jnp.maximum(size, 1) / objective.eps**2
    state = State(
        *Point(x, zero, zeros, objective.blank_aux()),
        optimality=infinity,
        direction=zeros,
        step_size=zero,
        free=none,
        method_state=method.init(x, dtype),
        restarting=jnp.array(True),
        span=abs(x),
        status=jnp.int32(Status.RUNNING.value),
        nit=count,
        nfev=count,
        njev=count,
        progress=Progress(infinity, infinity, count, count, horizon),
        audit=unused,
        stop=unused,
        constants=constants,
    )
    state = ending.confirm(problem.rule.with_records(state), ending.propose(state, *reasons))
    # A solve that has already ended is never evaluated, and says so with NaN: 0/0.
    unknown = zero / (~state.done).astype(dtype)
    state = state.replace(f=unknown, gradient=zeros + unknown, optimality=infinity + unknown)
    return vary_like(state, x)


def take_pass(
    method: Method, rule: Rule, old: State, new: Point, forget: Any = True
) -> tuple[State, Array]:
    """The state after `new`, and the ending that the rule proposes, if any.

    `new` is the evaluation at the trial point, which `nfev` already counts. A restart keeps the
    method's memory if `forget` is false.
    """
    # 1. Measure the step to the trial point, and the slopes at its ends.
    measures = measure(old, new, rule.has_checks, rule.must_settle)
    trial = measures.trial

    # 2. The line search judges it. Even a start that is not finite is taken, to be reported.
    accept, verdict = method.accepts(old.line, old.f, trial, old.nit)
    accept = jnp.where(old.restarting, trial.finite | (old.nfev == 1), accept)

    # 3. If it is accepted, move there, and choose the next direction.
    def accepted(state: State, taken: Array) -> State:
        previous, restart, at_probe = state.point, state.restarting, state.restarts_at_probe
        state = rule.before_step(state, new, taken)
        state = state.at(new).replace(
            optimality=measures.optimality,
            span=state.span.at_least(abs(new.x).where(taken)),
            nit=state.nit + (~restart).astype(jnp.int32),
            restarting=jnp.zeros_like(restart),
        )
        step = Step(
            taken,
            previous,
            new,
            trial,
            size=state.sizes,
            restart=restart & taken & forget,
            at_probe=at_probe,
            free=measures.free,
            nit=state.nit,
        )
        return state.along(method.next_direction(state.line, verdict, step, state.box))

    # 4. If not, choose the next step size. If the search has failed, restart at x.
    def rejected(state: State) -> State:
        line, failed = method.next_step_size(state.line, verdict, state.x, state.box)
        # A restart that is rejected counts as a failed search, and keeps its direction.
        failed |= state.restarting
        return state.along(line).replace(
            direction=state.direction.where(state.restarting, line.direction),
            step_size=jnp.where(failed, 0, line.step_size),
            restarting=failed,
        )

    state = control.accept_or_reject(accept, accepted, rejected, old)

    # 5. The stopping rule may propose an ending, or ask for a check.
    return rule.after_pass(old, state, measures, accept)
