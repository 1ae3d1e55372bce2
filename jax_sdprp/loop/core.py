"""The first state, and the pass: one evaluation, with the line search as state."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp import form
from jax_sdprp.box import Point
from jax_sdprp.compiling import cache
from jax_sdprp.loop import control
from jax_sdprp.methods.base import Step, Trial
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Status
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import Audit, Constants, Probe, Progress, State, Stop
from jax_sdprp.stopping import escape, rule, settling, stalling
from jax_sdprp.vector import Vector, reduce, select


def begin(problem: Problem, start: Start) -> State:
    """The state before any evaluation. A tolerance of None asks for the default stopping rule."""
    objective, method, (x0, box, limits) = problem.objective, problem.method, start
    dtype = objective.dtype
    x0 = vary_like(x0, objective, box, limits)
    box, finite = box.laid_out_like(x0), abs(x0) < jnp.inf
    inside = box.project(x0.where(finite))
    faults = [x0.full(1).where(~mask) for mask in (box.is_valid(), finite)]
    invalid, not_finite, size = reduce(dtype, peaks=[*faults, abs(inside)])
    x = inside.where(invalid == 0, x0)
    zero, count, no = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    zeros, none, infinity = x.full(0), x.full(False, bool), jnp.full((), jnp.inf, dtype)
    by_default = limits.tol is None
    state = State(
        *Point(x, zero, zeros, objective.blank_aux()),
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
        progress=Progress(
            infinity, infinity, count, count, jnp.maximum(size, 1) / objective.eps**2
        ),
        audit=Audit(no, no, none, count, no) if by_default else None,
        stop=Stop(count, infinity, no, none, no) if by_default and method.can_restart else None,
        constants=Constants(box, limits._replace(tol=start.tolerance(dtype))),
    )
    state = rule.at_start(state, invalid == 0, not_finite == 0)
    # A solve that has already ended is never evaluated, and says so with NaN: 0/0.
    unknown = zero / (~state.done).astype(dtype)
    state = state.replace(f=unknown, gradient=zeros + unknown, optimality=infinity + unknown)
    return vary_like(state, x0)


def trial_point(state: State, probe: Probe | None) -> Vector:
    """Where the objective is wanted next."""
    step = state.direction * state.step_size
    return state.box.move(state.x, step if probe is None else probe.step.where(probe.wanted, step))


def advance(
    problem: Problem, state: State, probe: Probe | None, x: Vector, evaluation: Evaluation
) -> tuple[State, Probe | None]:
    """One pass: take in the evaluation at the trial point x, and accept or reject it."""
    probing = False if probe is None else probe.wanted
    wanted = evaluation.has_gradient or problem.method.wants_gradient(
        state.line, state.f, evaluation.f
    )
    if wanted is True:
        g = evaluation.gradient()
    else:
        wanted = wanted | state.restarting | probing
        g = jax.lax.cond(wanted, evaluation.gradient, lambda: x.full(0))
    new = Point(x, evaluation.f, g, evaluation.aux)
    state = state.replace(njev=state.njev + jnp.int32(wanted))
    # Without the objective, the rest is traced once for all the problems of a shape.
    outline = dataclasses.replace(problem.outline(), precondition=problem.precondition)
    after, trial = cache.call(_take_in, outline, state, new, None if probe is None else probing)
    if probe is not None:
        seen = {"f": new.f, "g": g, "predicted": trial.predicted, "achieved": trial.achieved}
        probe = probe._replace(wanted=jnp.zeros_like(probe.wanted), **seen)
    return after.within(state.constants), probe


def _take_in(
    problem: Problem, state: State, new: Point, probing: Array | None
) -> tuple[State, Trial]:
    method, eps, measured = problem.method, problem.objective.eps, _measure(state, new)
    trial, restarting, status = measured.trial, state.restarting, state.status

    accept, findings = method.accepts(state.line, state.f, trial)
    accept = jnp.where(restarting, trial.finite | (state.nfev == 0), accept)
    if probing is not None:  # a probe is counted, and changes nothing else
        accept, trial = accept & ~probing, trial._replace(finite=trial.finite & ~probing)
    state = settling.weigh(state, trial, measured.motion, accept, eps).replace(nfev=state.nfev + 1)

    def accepted(state: State, taken: Array) -> State:
        old, span = state.point, state.span.at_least(abs(new.x).where(taken))
        if (stop := state.stop) is not None:
            moves = escape.moves(old, new, state.box, eps).where(taken, False)
            stop = stop._replace(moved=stop.moved | moves)
        state = state.at(new).replace(
            span=span,
            optimality=measured.optimality,
            nit=state.nit + (~restarting).astype(jnp.int32),
            restarting=jnp.zeros_like(restarting),
            stop=stop,
        )
        step = Step(taken, old, new, trial, state.size, restarting & taken, measured.free)
        state = state.along(method.next_direction(state.line, findings, step, state.box))
        return stalling.after_step(state, trial, measured.remaining, ~restarting, eps)

    def rejected(state: State) -> State:
        line, failed = method.next_step_size(state.line, findings, state.x, state.box)
        failed |= restarting
        if probing is not None:
            line, failed = select(probing, state.line, line), failed & ~probing
        return stalling.after_failure(state.along(line), failed)

    if form.is_accelerated():
        state = _merged(accept, accepted(state, accept), rejected(state))
    else:
        state = control.branch(accept, state, lambda s: accepted(s, jnp.array(True)), rejected)
    state = rule.after_trial(state, trial, accept, measured.distance, method, eps)
    if probing is not None:
        state = state.replace(status=jnp.where(probing, status, state.status))
    return state.bare(), trial


def _merged(accept: Array, taken: State, refused: State) -> State:
    """One of the two, with no branch. Only x, g and the line are chosen among the vectors: the
    others of a trial that is not taken are already fit to use."""

    def merge(a: Any, b: Any) -> Any:
        return a if isinstance(a, Vector) else jnp.where(accept, a, b)

    state = jax.tree.map(
        merge, taken.bare(), refused.bare(), is_leaf=lambda a: isinstance(a, Vector)
    )
    direction, free = select(
        accept, (taken.direction, taken.free), (refused.direction, refused.free)
    )
    # x and g can be overwritten in place only after all that reads them. If not, XLA copies them.
    moved = state.stop and state.stop.moved
    late, direction, moved = jax.lax.optimization_barrier((accept, direction, moved))
    x, g = select(late, (taken.x, taken.gradient), (refused.x, refused.gradient))
    stop = state.stop and state.stop._replace(moved=moved)
    state = state.replace(x=x, gradient=g, direction=direction, free=free, stop=stop)
    return state.within(taken.constants)


class _Measured(NamedTuple):
    trial: Trial
    optimality: Array
    remaining: Array  # the optimality of the variables that are not frozen
    distance: Array  # the largest variable that has no bound ahead
    motion: settling.Motion
    free: Vector


def _measure(state: State, new: Point) -> _Measured:
    """All that the pass needs to know of a trial point, in one sweep over the vectors."""
    # Slopes use the step actually taken, so a component that rounding holds still counts for
    # nothing. A gradient that is not finite makes `achieved` not finite.
    box, step = state.box, new.x - state.x
    along, residual = new.g * step, box.residual(new.x, new.g)
    size = state.size_at(new.x)
    fractions = abs(step) / size.where(size > 0, 1)
    nominal = abs(step) / size.at_least(box.unit()).where(box.width() > 0, 1)
    free = box.free(new.x, new.g)
    free = free if state.audit is None else free & ~state.audit.frozen
    bent = (step * (new.g - state.gradient)).where(free)
    sums = [state.gradient * step, along, along.where(box.holds(new.x)), bent]
    peaks = [fractions, nominal, residual, abs(new.x).where(box.room(new.x, -new.g) >= jnp.inf)]
    peaks += [] if state.audit is None else [residual.where(~state.audit.frozen)]
    terms = [] if state.stop is None else settling.motion_terms(state.x, new.x, fractions)
    figures = reduce(new.f.dtype, terms + sums, peaks)
    *line, optimality, distance = figures[len(terms) :][:8]
    predicted, achieved = line[:2]

    finite = jnp.isfinite(new.f) & jnp.isfinite(achieved)
    finite &= jnp.isfinite(predicted) | state.restarting
    optimality += 0 * achieved  # NaN if the gradient is not finite
    remaining = optimality if state.audit is None else figures[-1]
    motion = settling.Motion(*figures[:3])  # it means nothing without a stop
    return _Measured(Trial(new.f, finite, *line), optimality, remaining, distance, motion, free)
