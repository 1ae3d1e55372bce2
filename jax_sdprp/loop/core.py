"""The first state, and the pass: one evaluation, with the line search as state."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.compiling import cache
from jax_sdprp.loop import stalling, stopping
from jax_sdprp.loop.state import (
    SPAN_SHARE,
    Audit,
    Constants,
    Progress,
    State,
    check_limits,
    end,
    restart,
)
from jax_sdprp.methods.base import Step, Trial
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Status
from jax_sdprp.vector import PyTree, Vector, every, max_norm, reduce, vary_like


def begin(problem: Problem, start: Start) -> State:
    """The state before any evaluation. A tolerance of None asks for the default stopping rule."""
    objective, method, (x0, box, limits) = problem.objective, problem.method, start
    dtype = objective.dtype
    x0 = vary_like(x0, objective, box, limits)
    box = box.laid_out_like(x0)
    valid, finite = box.is_valid(), abs(x0) < jnp.inf
    x = box.project(x0.where(finite)).where(valid, x0)
    zero, count, no = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    zeros, none, infinity = x.full(0), x.full(False, bool), jnp.full((), jnp.inf, dtype)
    horizon = jnp.maximum(max_norm(x, dtype), 1) / objective.eps**2
    point, by_default = Point(x, zero, zeros, objective.blank_aux()), limits.tol is None
    state = State(
        *point,
        optimality=infinity,
        direction=zeros,
        step_size=zero,
        free=none,
        method_state=method.init(x, dtype),
        restarting=~no,
        span=abs(x),
        status=jnp.int32(Status.RUNNING.value),
        nit=count,
        nfev=count,
        njev=count,
        progress=Progress(infinity, infinity, count, count, horizon),
        audit=Audit(no, no, none, count) if by_default else None,
        stop=stopping.init(point, infinity) if by_default and method.can_restart else None,
        constants=Constants(box, limits._replace(tol=start.tolerance(dtype))),
    )
    state = end(state, (~valid, Status.INVALID_BOUNDS), (~every(finite), Status.NOT_FINITE))
    state = check_limits(state)
    # A solve that has already ended is never evaluated, and says so with NaN: 0/0.
    unknown = zero / (~state.done).astype(dtype)
    state = state.replace(f=unknown, gradient=zeros + unknown, optimality=infinity + unknown)
    return vary_like(state, x0)


def trial_point(state: State) -> Vector:
    """Where the objective is wanted next."""
    return state.box.move(state.x, state.direction * state.step_size)


def advance(problem: Problem, state: State, x: Vector, evaluation: Evaluation) -> State:
    """One pass: take in the evaluation at the trial point x, and accept or reject it."""
    wanted = evaluation.has_gradient or problem.method.wants_gradient(
        state.line, state.f, evaluation.f
    )
    if wanted is True:
        g = evaluation.gradient()
    else:
        wanted = wanted | state.restarting
        g = jax.lax.cond(wanted, evaluation.gradient, lambda: x.full(0))
    new = Point(x, evaluation.f, g, evaluation.aux)
    state = state.replace(njev=state.njev + jnp.int32(wanted))
    # Without the objective, the rest is traced once for all the problems of a shape.
    outline = dataclasses.replace(problem.outline(), precondition=problem.precondition)
    return _restore(cache.call(_take_in, outline, state, new), state)


def _take_in(problem: Problem, state: State, new: Point) -> State:
    method, eps, measured = problem.method, problem.objective.eps, _measure(state, new)
    trial, restarting = measured.trial, state.restarting

    accept, findings = method.accepts(state.line, state.f, trial)
    accept = jnp.where(restarting, trial.finite | (state.nfev == 0), accept)
    if state.stop is not None:
        state = state.replace(
            stop=stopping.weigh(state.stop, state, trial, measured.motion, accept, eps)
        )
    state = state.replace(nfev=state.nfev + 1)

    def accepted(state: State) -> State:
        old, frozen = state.point, state.audit and state.audit.frozen
        state = stopping.leave(state, new.x).at(new)
        state = state.replace(
            span=state.span.at_least(abs(new.x)),
            optimality=measured.optimality,
            nit=state.nit + (~restarting).astype(jnp.int32),
            restarting=jnp.zeros_like(restarting),
        )
        step = Step(old, new, trial, state.size, restarting, frozen)
        state = state.along(method.next_direction(state.line, findings, step, state.box))
        return stalling.after_step(state, trial, measured.remaining, ~restarting, eps)

    def rejected(state: State) -> State:
        line, failed = method.next_step_size(state.line, findings, state.x, state.box)
        failed |= restarting
        return stalling.after_failure(restart(state.along(line), failed), failed)

    state = _branch(accept, state, accepted, rejected)
    overflowing = (trial.f < -(eps**-4)) & ~restarting  # 5e27 in float32, and 4e62 in float64
    diverging = measured.distance > jnp.where(overflowing, 0, state.progress.horizon)
    state = end(
        state,
        (accept & ~trial.finite, Status.NOT_FINITE),
        (stopping.has_converged(state, eps), Status.CONVERGED),
        (accept & diverging, Status.UNBOUNDED),
    )
    return bare(check_limits(stalling.check(state, method.can_restart)))


class _Measured(NamedTuple):
    trial: Trial
    optimality: Array
    remaining: Array  # the optimality of the variables that are not frozen
    distance: Array  # the largest variable that has no bound ahead
    motion: stopping.Motion


def _measure(state: State, new: Point) -> _Measured:
    """All that the pass needs to know of a trial point, in one sweep over the vectors."""
    # Slopes use the step actually taken, so a component that rounding holds still counts for
    # nothing. A gradient that is not finite makes `achieved` not finite.
    box, step = state.box, new.x - state.x
    along, residual = new.g * step, box.residual(new.x, new.g)
    size = abs(new.x) + state.span * SPAN_SHARE
    fractions = abs(step) / size.where(size > 0, 1)
    sums = [state.gradient * step, along, along.where(box.holds(new.x))]
    peaks = [fractions, residual, abs(new.x).where(box.room(new.x, -new.g) >= jnp.inf)]
    peaks += [] if state.audit is None else [residual.where(~state.audit.frozen)]
    terms = [] if state.stop is None else stopping.motion_terms(state.x, new.x, fractions)
    figures = reduce(new.f.dtype, terms + sums, peaks)
    predicted, achieved, interior, stride, optimality, distance, *unfrozen = figures[len(terms) :]

    finite = (
        jnp.isfinite(new.f) & jnp.isfinite(achieved) & (jnp.isfinite(predicted) | state.restarting)
    )
    optimality += 0 * achieved  # NaN if the gradient is not finite
    trial = Trial(new.f, finite, predicted, achieved, interior, stride)
    motion = stopping.Motion(*figures[:3])  # it means nothing without a stop
    return _Measured(trial, optimality, (unfrozen or [optimality])[0], distance, motion)


# Control flow runs on the state less its constants, which vmap would copy to every lane.


def _branch(condition: Array, state: State, *bodies: Callable[[State], State]) -> State:
    """`lax.cond` on a state."""
    wrapped = (_on_bare(body, state) for body in bodies)
    return _restore(jax.lax.cond(condition, *wrapped, bare(state)), state)


def repeat(going: Callable[[State], Array], body: Callable[[State], State], state: State) -> State:
    """`lax.while_loop` on a state."""
    last = jax.lax.while_loop(
        lambda s: going(_restore(s, state)), _on_bare(body, state), bare(state)
    )
    return _restore(last, state)


def at_most_once(condition: Array, body: Callable[[State], State], state: State) -> State:
    """`body` if the condition holds. Unlike a branch, vmap skips it when it holds in no lane."""

    def run(carry: tuple[Array, State]) -> tuple[Array, State]:
        return jnp.zeros_like(carry[0]), _on_bare(body, state)(carry[1])

    return _restore(
        jax.lax.while_loop(lambda carry: carry[0], run, (condition, bare(state)))[1], state
    )


def bare(state: State) -> PyTree:
    return state.replace(constants=None)


def _restore(changed: State, state: State) -> State:
    return changed.replace(constants=state.constants)


def _on_bare(body: Callable[[State], State], state: State) -> Callable[[State], State]:
    return lambda old: vary_like(bare(body(_restore(old, state))), old)
