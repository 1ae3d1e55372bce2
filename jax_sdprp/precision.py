"""The audit: whether the gradient that remains is rounding noise.

When progress ends short of the default tolerance, probes measure how much each component of the
gradient changes for no better reason than rounding. Only if that explains every component, and no
probe finds a way down, has the solve converged to working precision.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Method
from jax_sdprp.probes import MARGIN, NEAR_ULPS, PROBES, survey
from jax_sdprp.problem.objective import Objective
from jax_sdprp.result import Status
from jax_sdprp.state import State, Watch, check_limits, end, replace, restart
from jax_sdprp.vector import every, reduce, select

MAX_ROUNDS = 128  # fresh attempts in which f does not fall, before a stall is final
STUCK_ROUNDS = 8  # an attempt that follows failed searches counts as this many
WIDENING = 3.0  # by the last attempt, the margin over the noise has grown by this many times itself


def is_due(state: State) -> Array:
    assert state.audit is not None
    return state.audit.due & ~state.done


def audit(objective: Objective, method: Method, state: State) -> State:
    """If an audit is due: succeed, stall, take a way down, or freeze the noisy variables."""
    assert state.audit is not None
    point, box, (_, stuck, frozen, rounds) = state.point, state.box, state.audit
    due = is_due(state)
    probed = due & (state.limits.max_evals - state.nfev >= PROBES)
    noise, descends, way_down = survey(objective, point, box, state.nfev, probed)
    spent = PROBES * probed.astype(jnp.int32)

    residual = box.residual(point.x, point.g)
    at_bound = box.room(point.x, -point.g) <= point.x.ulp() * NEAR_ULPS
    # No two audits measure quite the same noise, and among many variables some always seem just
    # above it. So the margin is wider for those once frozen, and for all as attempts fail.
    widening = WIDENING * rounds.astype(point.f.dtype) / MAX_ROUNDS
    allowed = (noise * (1 + widening) + noise.where(frozen)) * MARGIN
    noisy = (residual > 0) & ((abs(point.g) <= allowed) | at_bound)
    parts = [residual.where(noisy), residual.where(~noisy)]
    false_part, real_part = reduce(point.f.dtype, peaks=parts)
    # Noise in one variable can drown a small, real gradient in another. So freeze it and go on.
    freeze = ~descends & (false_part > 0) & (stuck | (false_part > real_part))
    again = probed & method.recovers & (rounds < MAX_ROUNDS) & (descends | freeze | ~every(~frozen))

    record = state.audit._replace(
        due=jnp.zeros_like(due),
        frozen=noisy.where(freeze).where(again, frozen),
        rounds=jnp.where(again, jnp.where(stuck, rounds + STUCK_ROUNDS, rounds + 1), rounds),
    )
    state = restart(state, again)
    state = replace(
        state,
        course=method.redirect(state.course, point, way_down, again & descends),
        fresh=state.fresh & ~(again & descends),
        nfev=state.nfev + spent,
        njev=state.njev + spent,
        watch=select(again, _renewed(state), state.watch),
        audit=record,
    )
    state = end(
        state,
        (probed & ~descends & (real_part <= state.limits.tol), Status.WORKING_PRECISION),
        (probed & ~again & (stuck | (rounds >= MAX_ROUNDS)), Status.STALLED),
        (due & ~probed & (stuck | ~every(~frozen)), Status.MAX_EVALS),
    )
    return check_limits(state)


def _renewed(state: State) -> Watch:
    watch = state.watch
    zero = jnp.zeros_like(watch.idle)
    return watch._replace(residual=jnp.full_like(watch.residual, jnp.inf), idle=zero, failures=zero)
