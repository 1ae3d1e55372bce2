"""Whether the gradient that remains is rounding noise.

When progress ends short of the default tolerance, a few extra evaluations measure how much each
component of the gradient changes for no better reason than rounding. Only if that explains every
component has the solve converged to working precision. Two kinds of probe measure it:

- Near probes move x by a few ulps. A gradient within their effect cannot be made smaller.
- A ladder of probes along one line, each several times closer than the last, finds the noise
  that does not come from x, as in a long sum whose minimiser is near zero. Over such distances a
  smooth gradient is almost linear, and what is not linear shrinks fast from rung to rung. A
  departure from the line that does not shrink is noise.

At a kink the gradient also jumps within a few ulps. But noise is small beside the change at the
top of the ladder, and a jump is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.problem.objective import Objective
from jax_sdprp.result import Status
from jax_sdprp.state import State, Watch, check_limits, end, replace, restart
from jax_sdprp.vector import Vector, every, max_norm, select, vary_like

RUNGS = 6
NEAR_PROBES = 4
PROBES = RUNGS + NEAR_PROBES
NEAR_ULPS = 2.0  # the length of a near probe, and of the lowest rung
RUNG_RATIO = 7.3  # not a power of two, so that the rungs do not line up with the rounding
MARGIN = 4.0  # how far two sizes must differ before noise is ruled in or out
MAX_ROUNDS = 8  # restarts with the noisy variables frozen, before a stall is final


class _Probing(NamedTuple):
    number: Array
    change: Vector  # the change in the gradient at the last rung
    departure: Vector  # how far that was from linear, or would be by the rungs above
    reach: Array  # the largest change at any rung
    noise: Vector


def is_due(state: State) -> Array:
    assert state.audit is not None
    return state.audit.due & ~state.done


def audit(objective: Objective, state: State, recovers: bool) -> State:
    """If an audit is due: succeed, stall, or go on, with the noisy variables frozen if need be."""
    assert state.audit is not None
    point, box, (_, stuck, frozen, rounds) = state.point, state.box, state.audit
    due = is_due(state)
    probed = due & (state.limits.max_evals - state.nfev >= PROBES)
    noise = _measure_noise(objective, point, box, probed)
    spent = PROBES * probed.astype(jnp.int32)

    residual = box.residual(point.x, point.g)
    large = residual > state.limits.tol
    at_bound = box.room(point.x, -point.g) <= point.x.ulp() * NEAR_ULPS
    noisy = large & ((abs(point.g) <= noise * MARGIN) | at_bound)
    false_part = max_norm(residual.where(noisy), point.f.dtype)
    real_part = max_norm(residual.where(large & ~noisy), point.f.dtype)
    # Noise in one variable can drown a small, real gradient in another. So freeze it and go on.
    freeze = (false_part > 0) & (stuck | (false_part > real_part))
    again = probed & recovers & (freeze | ~every(~frozen))
    again = again & (rounds < MAX_ROUNDS)

    state = replace(
        restart(state, again),
        nfev=state.nfev + spent,
        njev=state.njev + spent,
        watch=select(again, _renewed(state), state.watch),
        audit=state.audit._replace(
            due=jnp.zeros_like(due),
            frozen=noisy.where(freeze).where(again, frozen),
            rounds=rounds + again.astype(jnp.int32),
        ),
    )
    state = end(
        state,
        (probed & (real_part == 0), Status.WORKING_PRECISION),
        (probed & ~again & (stuck | (rounds >= MAX_ROUNDS)), Status.STALLED),
        (due & ~probed & (stuck | ~every(~frozen)), Status.MAX_EVALS),
    )
    return check_limits(state)


def _renewed(state: State) -> Watch:
    watch = state.watch
    zero = jnp.zeros_like(watch.idle)
    return watch._replace(residual=jnp.full_like(watch.residual, jnp.inf), idle=zero, failures=zero)


def _measure_noise(objective: Objective, point: Point, box: Box, wanted: Array) -> Vector:
    """The rounding noise in each component of the gradient. It evaluates only if `wanted`."""
    x, dtype = point.x, point.f.dtype
    free = box.free(x, point.g)
    top = _top_rung(x, box)

    def probe(last: _Probing) -> _Probing:
        number, on_ladder = last.number, last.number < RUNGS
        rung = top * RUNG_RATIO ** -number.astype(dtype)
        sign = _scatter(x, number).where(number > RUNGS, -point.g).map(jnp.sign)
        step = rung.where(on_ladder, sign * x.ulp() * NEAR_ULPS).where(free)
        evaluation = objective(box.move(x, step))
        change = evaluation.gradient() - point.g
        finite = jnp.isfinite(evaluation.f) & every(abs(change) < jnp.inf)
        change = change.where(finite)

        departure = abs(change - last.change / RUNG_RATIO)
        persistent = departure.where(last.departure <= departure * MARGIN).where(number > 2)
        seen = persistent.where(on_ladder, abs(change))
        trusted = finite & (max_norm(seen, dtype) * MARGIN <= last.reach)
        # One rung can look linear by chance, so each is compared with at least two above it.
        expected = last.departure.where(number > 1) / RUNG_RATIO**2
        return _Probing(
            number + 1,
            change,
            departure.map(jnp.maximum, expected).where(finite, jnp.inf),
            jnp.maximum(last.reach, jnp.where(on_ladder, max_norm(change, dtype), 0)),
            last.noise.map(jnp.maximum, seen.where(trusted)),
        )

    zeros = x.full(0)
    first = _Probing(jnp.int32(0), zeros, zeros, jnp.zeros((), dtype), zeros)
    first = vary_like(first, x)
    return jax.lax.while_loop(lambda p: wanted & (p.number < PROBES), probe, first).noise


def _top_rung(x: Vector, box: Box) -> Vector:
    """A step of irregular signs and sizes that stays inside the box."""
    scatter = _scatter(x, jnp.int32(0))
    size = abs(x).map(jnp.maximum, 1).ulp() * (NEAR_ULPS * RUNG_RATIO ** (RUNGS - 1))
    sign = x.full(1).where(scatter > 0, -1)
    sign = sign.where(box.room(x, sign) >= size.map(jnp.minimum, box.room(x, -sign)), -sign)
    return sign * size.map(jnp.minimum, box.room(x, sign)) * (abs(scatter) + 0.5)


def _scatter(x: Vector, seed: Array) -> Vector:
    """Numbers in (-0.5, 0.5) that vary erratically with the bits of x and with the seed."""

    def scatter(leaf: Array) -> Array:
        unsigned = jnp.dtype(f"uint{8 * leaf.dtype.itemsize}")
        bits = jax.lax.bitcast_convert_type(leaf, unsigned).astype(jnp.uint32)
        odd = 2 * seed.astype(jnp.uint32) + 1
        hashed = (bits + 1) * odd * jnp.uint32(2654435761)  # Knuth's multiplicative hash
        return ((hashed >> 16).astype(leaf.dtype) + 0.5) / 2**16 - 0.5

    return x.map(scatter)
