"""The audit: whether the gradient that remains is rounding noise.

When progress ends short of the default rule, probes measure how much each component of the
gradient changes for no better reason than rounding. Only if that explains every component, and no
probe finds a way down, has the solve converged to working precision.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.loop import probes, stopping, valley
from jax_sdprp.loop.probes import MARGIN, NEAR_ULPS
from jax_sdprp.loop.state import State, check_limits, end
from jax_sdprp.methods.base import Method
from jax_sdprp.result import Status
from jax_sdprp.vector import Vector, every, reduce, select

MAX_ROUNDS = 128  # fresh attempts in which f does not fall, before a stall is final
STUCK_ROUNDS = 8  # an attempt that follows failed searches counts as this many
WIDENING = 3.0  # by the last attempt, the margin over the noise has grown by this many times itself


class Probes(NamedTuple):
    going: Array
    spent: Array  # evaluations
    survey: probes.Survey
    valley: valley.Valley
    worthwhile: Array  # whether the way down, if there is one, gains enough to be taken


def is_due(state: State, eps: float) -> Array:
    assert state.audit is not None
    return state.audit.due & ~state.done


def begin(state: State, eps: float) -> Probes:
    needed, count = probes.PROBES + valley.most_probes(state.x), jnp.zeros_like(state.nfev)
    affordable = state.limits.max_evals - state.nfev >= needed
    return Probes(affordable, count, probes.begin(state), valley.begin(state), affordable)


def step(state: State, last: Probes, eps: float) -> Vector:
    return jax.lax.cond(
        last.spent < probes.PROBES,
        lambda: probes.step(state, last.spent, eps),
        lambda: valley.step(state, last.valley, last.survey, eps),
    )


def advance(state: State, last: Probes, step: Vector, f: Array, g: Vector, eps: float) -> Probes:
    y = g - state.gradient
    finite = jnp.isfinite(f) & every(abs(y) < jnp.inf)
    y, count = y.where(finite), last.spent + 1
    survey, floor = jax.lax.cond(
        last.spent < probes.PROBES,
        lambda: (probes.record(state, last.survey, last.spent, y, finite), last.valley),
        lambda: (
            last.survey,
            valley.record(state, last.valley, last.survey.noise, step, y, finite),
        ),
    )
    worthwhile = jnp.ones_like(finite)
    if state.stop is not None:  # on the way to an infimum at infinity there is always a way down
        (slope,) = reduce(f.dtype, [state.gradient * step])
        tiny = -slope <= stopping.negligible(state.stop.first_f - state.f, eps)
        worthwhile = ~(tiny & (state.optimality <= state.limits.tol))
    going = ~(floor.descends | floor.exhausted) & (count < probes.PROBES + valley.most_probes(y))
    return Probes(going, count, survey, floor, worthwhile)


def conclude(method: Method, state: State, found: Probes) -> State:
    """Succeed, stall, take a way down, or freeze the noisy variables and go on."""
    assert state.audit is not None
    x, g, box, (_, stuck, frozen, rounds) = state.x, state.gradient, state.box, state.audit
    probed, noise = found.spent > 0, found.survey.noise
    descends = found.valley.descends & found.worthwhile

    residual, room = box.residual(x, g), box.room(x, -g)
    # No two audits measure quite the same noise, and among many variables some always seem just
    # above it. So the margin is wider for those once frozen, and for all as attempts fail.
    widening = WIDENING * rounds.astype(state.f.dtype) / MAX_ROUNDS
    allowed = (noise * (1 + widening) + noise.where(frozen)) * MARGIN
    noisy = (residual > 0) & ((abs(g) <= allowed) | (room <= x.ulp() * NEAR_ULPS))
    gain = abs(g) * probes.scale(state).at_most(room)  # in the units of f, for any variable
    parts = [residual.where(~noisy), gain.where(noisy), gain.where(~noisy)]
    remaining, false_gain, real_gain = reduce(state.f.dtype, peaks=parts)

    small = (remaining <= state.limits.tol) & (stuck | (real_gain <= MARGIN * false_gain))
    succeeds = probed & ~descends & (small | stopping.has_settled(state, remaining))
    # Noise in one variable can drown a small, real gradient in another. So freeze it and go on.
    freeze = ~descends & ~every(~noisy) & (stuck | (false_gain > real_gain))
    any_frozen = ~every(~frozen)
    again = probed & ~succeeds & method.can_restart & (rounds < MAX_ROUNDS)
    again &= descends | freeze | any_frozen

    # The next trial is the way down; or x itself, for a restart; or what it was going to be.
    line = state.line._replace(
        direction=found.valley.last.where(again & descends, state.direction),
        step_size=jnp.where(again, descends.astype(state.f.dtype), state.step_size),
    )
    state = state.along(method.new_search(line, state.f))
    state = state.replace(restarting=jnp.where(again, ~descends, state.restarting))
    state = _renewed(state, again, noisy.where(freeze).where(again, frozen))
    state = end(
        state,
        (succeeds & (state.optimality <= state.limits.tol), Status.CONVERGED),
        (succeeds, Status.WORKING_PRECISION),
        (probed & ~again & (stuck | (rounds >= MAX_ROUNDS)), Status.STALLED),
        (~probed & (stuck | any_frozen), Status.MAX_EVALS),
    )
    return check_limits(state)


def _renewed(state: State, again: Array, frozen: Vector) -> State:
    """With the audit noted, and if the solve tries again, a clean record of its progress."""
    assert state.audit is not None
    _, stuck, _, rounds = state.audit
    zero, progress = jnp.zeros_like(rounds), state.progress
    clean = progress._replace(optimality=jnp.full_like(state.f, jnp.inf), idle=zero, failures=zero)
    rounds = jnp.where(again, jnp.where(stuck, rounds + STUCK_ROUNDS, rounds + 1), rounds)
    state = state.replace(
        progress=select(again, clean, progress),
        audit=state.audit._replace(due=jnp.zeros_like(again), frozen=frozen, rounds=rounds),
    )
    if state.stop is not None:
        state = state.replace(
            stop=state.stop._replace(evidence=jnp.where(again, 0, state.stop.evidence))
        )
    return state
