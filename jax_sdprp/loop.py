"""The loop that every entry point shares: one evaluation a pass, with the line search as state."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp import kernel, precision
from jax_sdprp.box import Point
from jax_sdprp.methods.base import Course, Method, Verdict
from jax_sdprp.methods.search import resolution
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Result, Status
from jax_sdprp.state import (
    FORMAT_VERSION,
    Audit,
    State,
    Watch,
    check_limits,
    end,
    replace,
    restart,
)
from jax_sdprp.vector import Vector, every, max_norm, reduce, vary_like

NEVER = 2**31 - 1
MAX_FAILURES = 2  # failed searches in a row that make a stall; the second follows a restart
CLEAR_FALL = 0.9  # optimality must fall to this fraction of its record to count as progress
FIRST_AUDIT = 8  # idle iterations before rounding is suspected; then again at each doubling
LONG_STEPS = 16  # this many long steps without progress count as one idle iteration
MIN_PATIENCE = 200  # a stall is this many idle iterations, and as many as went before them


def solve(problem: Problem, start: Start) -> Result:
    """The whole solve."""
    # The loop is the very kernel that `step` and `history` run, so that they round alike.
    state = resume(problem, kernel.call(begin, problem, start))
    return kernel.call(lambda state: state.result, state)


def resume(problem: Problem, state: State, nit: Any = NEVER, nfev: Any = NEVER) -> State:
    """Go on until the solve ends, or has `nit` iterations, or has `nfev` evaluations."""

    def run(problem: Problem, state: State, nit: Array, nfev: Array) -> State:
        def pause(state: State) -> Array:
            return ((state.nfev > 0) & (state.nit >= nit)) | (state.nfev >= nfev)

        return _strip(_run(problem, state, pause))

    return with_constants(kernel.call(run, problem, state, jnp.int32(nit), jnp.int32(nfev)), state)


def begin(problem: Problem, start: Start) -> State:
    """The state before any evaluation. A tolerance of None asks for audits."""
    objective, method, (x0, box, limits) = problem.objective, problem.method, start
    dtype = objective.dtype
    x0 = vary_like(x0, objective.params, box, limits)
    box = box.laid_out_like(x0)
    valid, finite = box.is_valid(), abs(x0) < jnp.inf
    x = box.project(x0.where(finite)).where(valid, x0)
    zero, count, no = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    horizon = jnp.maximum(max_norm(x, dtype), 1) / objective.eps**2
    state = State(
        version=jnp.int32(FORMAT_VERSION),
        point=Point(x, zero, x.full(0), objective.blank_aux(x)),
        optimality=zero,
        course=Course(x.full(0), zero, x.full(False, bool), method.blank(x, dtype)),
        fresh=~no,
        status=jnp.int32(Status.RUNNING.value),
        nit=count,
        nfev=count,
        njev=count,
        watch=Watch(zero, zero, count, count, horizon),
        audit=Audit(no, no, x.full(False, bool), count) if limits.tol is None else None,
        box=box,
        limits=limits._replace(tol=start.tolerance(dtype)),
    )
    state = end(state, (~valid, Status.INVALID_BOUNDS), (~every(finite), Status.NOT_FINITE))
    state = check_limits(state)
    # A solve that has already ended is never evaluated, and says so with NaN: 0/0.
    unknown = zero / (~state.done).astype(dtype)
    point = state.point._replace(f=unknown, g=state.point.g + unknown)
    return vary_like(replace(state, point=point, optimality=unknown), x0)


def _run(problem: Problem, state: State, pause: Callable[[State], Array]) -> State:
    """Evaluate until the solve ends, or until `pause` holds."""
    objective, method = problem.objective, problem.method

    def going(state: State) -> Array:
        return ~(state.done | pause(state))

    def evaluate(state: State) -> State:
        x = trial_point(state)
        return advance(method, state, x, objective(x), objective.eps)

    if state.audit is None:
        return _while(going, evaluate, state)

    # Audits are rare, so they wait outside the hot loop. Under vmap, lanes then share them.
    def until_audited(state: State) -> State:
        state = _while(lambda s: going(s) & ~precision.is_due(s), evaluate, state)
        return precision.audit(objective, method, state)

    return _while(going, until_audited, state)


def trial_point(state: State) -> Vector:
    """Where the objective is wanted next."""
    return state.box.move(state.point.x, state.course.direction * state.course.length)


def advance(method: Method, state: State, x: Vector, evaluation: Evaluation, eps: float) -> State:
    """One pass: take in the evaluation at the trial point x, and accept or reject it."""
    wanted = evaluation.has_gradient or method.wants_gradient(
        state.course, state.point, evaluation.f
    )
    if wanted is True:
        g = evaluation.gradient()
    else:
        wanted = wanted | state.fresh
        g = jax.lax.cond(wanted, evaluation.gradient, lambda: x.full(0))
    trial = Point(x, evaluation.f, g, evaluation.aux)

    verdict = method.judge(state.course, state.point, trial, state.box)
    accept = jnp.where(state.fresh, verdict.finite | (state.nfev == 0), verdict.accept)
    state = replace(state, nfev=state.nfev + 1, njev=state.njev + jnp.int32(wanted))
    state = _update(
        functools.partial(jax.lax.cond, accept),
        state,
        lambda state: _accept(method, state, trial, verdict, eps),
        lambda state: _reject(method, state, verdict),
    )
    return check_limits(state)


def _accept(method: Method, state: State, new: Point, verdict: Verdict, eps: float) -> State:
    box, audit, fresh = state.box, state.audit, state.fresh
    frozen = None if audit is None else audit.frozen
    course = method.turn(state.course, verdict.notes, state.point, new, box, fresh, frozen)

    residual = box.residual(new.x, new.g)
    runaway = abs(new.x).where(box.room(new.x, -new.g) >= jnp.inf)
    peaks = [residual, runaway] + ([] if frozen is None else [residual.where(~frozen)])
    optimality, distance, *unfrozen = reduce(new.f.dtype, peaks=peaks)
    remaining = unfrozen[0] if unfrozen else optimality

    nit = state.nit + (~fresh).astype(jnp.int32)
    # A large constant can hide progress from f. Then long steps are the only sign of it.
    counts = ~fresh & (~verdict.long | (nit % LONG_STEPS == 0))
    watch, fell = _note_progress(state, new.f, remaining, counts, eps)
    idle = watch.idle
    if audit is not None:
        suspect = counts & (idle >= FIRST_AUDIT) & (idle & (idle - 1) == 0)
        due = suspect | (remaining <= state.limits.tol)
        audit = audit._replace(due=due, rounds=jnp.where(fell, 0, audit.rounds))

    state = replace(state, point=new, optimality=optimality, course=course, nit=nit)
    state = replace(state, fresh=jnp.zeros_like(fresh), watch=watch, audit=audit)
    overflowing = new.f < -(eps**-4)  # 5e27 in float32, and 4e62 in float64
    state = end(
        state,
        (~verdict.finite, Status.NOT_FINITE),
        (optimality <= state.limits.tol, Status.CONVERGED),
        ((distance > watch.horizon) | (overflowing & (distance > 0) & ~fresh), Status.UNBOUNDED),
    )
    return _stall(state, idle >= jnp.maximum(MIN_PATIENCE, nit - idle))


def _note_progress(
    state: State, f: Array, residual: Array, counts: Array, eps: float
) -> tuple[Watch, Array]:
    """The watch after an accepted trial, and whether f has fallen by more than rounding."""
    watch, first = state.watch, state.nfev == 1
    fell = first | (f < watch.f - resolution(watch.f, eps))
    nearer = first | (residual < CLEAR_FALL * watch.residual)
    watch = watch._replace(
        f=jnp.where(fell, f, watch.f),
        residual=jnp.where(nearer, residual, watch.residual),
        idle=jnp.where(fell | nearer, 0, watch.idle + counts.astype(jnp.int32)),
        failures=jnp.where(state.fresh, watch.failures, 0),
    )
    return watch, fell


def _reject(method: Method, state: State, verdict: Verdict) -> State:
    course, failed = method.retry(state.course, verdict.notes, state.point.x, state.box)
    failed = failed | state.fresh
    failures = state.watch.failures + failed.astype(jnp.int32)
    state = replace(state, course=course, watch=state.watch._replace(failures=failures))
    return _stall(restart(state, failed), failures >= (MAX_FAILURES if method.recovers else 1))


def _stall(state: State, stuck: Array) -> State:
    if state.audit is None:
        return end(state, (stuck, Status.STALLED))
    return replace(state, audit=state.audit._replace(due=state.audit.due | stuck, stuck=stuck))


def _while(going: Callable[[State], Array], body: Callable[[State], State], state: State) -> State:
    def loop(function: Callable[[State], State], operand: State) -> State:
        return jax.lax.while_loop(lambda s: going(with_constants(s, state)), function, operand)

    return _update(loop, state, body)


def _update(
    control: Callable[..., State], state: State, *bodies: Callable[[State], State]
) -> State:
    """Run control flow on the state less its constants, which vmap would copy to every lane."""

    def wrap(body: Callable[[State], State]) -> Callable[[State], State]:
        return lambda bare: vary_like(_strip(body(with_constants(bare, state))), bare)

    return with_constants(control(*map(wrap, bodies), _strip(state)), state)


def _strip(state: State) -> State:
    return replace(state, box=None, limits=None, version=None)


def with_constants(state: State, constants: State) -> State:
    return replace(state, box=constants.box, limits=constants.limits, version=constants.version)
