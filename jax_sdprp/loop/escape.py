"""Before a solve ends: a look into the box from a point that a bound or the start put it on.

A variable whose gradient is zero there, by symmetry, may be at a maximum or a saddle. A few probes
displace such variables, keep the displacements that slope down, and draw the others again.

A start on a bound where f or its slope is not finite moves inside in the same way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.loop.probes import scatter
from jax_sdprp.loop.state import State, check_limits
from jax_sdprp.methods.base import Method
from jax_sdprp.methods.line_search import resolution
from jax_sdprp.result import Status
from jax_sdprp.vector import Vector, every, reduce, select

PROBES = 8  # the worst saddle, x·y, slopes down for half of all draws
REACH = 0.4  # eps to this power is the first displacement, relative to the variable's size
SHRINK = 0.25  # each draw is this much shorter, in case a size had to be assumed
LEAST_ULPS = 16
FLAT_ULPS = 4  # a gradient that would change f by fewer ulps over a variable's size is zero
INSIDE = 0.1  # how far in a start that is not finite moves, relative to its size


class Probes(NamedTuple):
    going: Array
    count: Array
    step: Vector
    found: Array  # whether that step leads somewhere better


def is_due(state: State, eps: float) -> Array:
    assert state.stop is not None
    ended = state.ended_as(Status.CONVERGED, Status.WORKING_PRECISION, Status.NOT_FINITE)
    due = ended & ~state.stop.looked & (state.nfev > 0) & _can_afford(state, 0)
    return due & ~every(~_suspects(state, eps))


def _can_afford(state: State, spent: Array | int) -> Array:
    return state.nfev + spent + 2 <= state.limits.max_evals  # a probe, and the restart there


def _size(state: State) -> Vector:
    return state.size.where(state.size > 0, 1).at_most(state.box.width())


def _suspects(state: State, eps: float) -> Vector:
    x, g, size = state.x, state.gradient, _size(state)
    on_bound = ~state.box.holds(x)
    flat = abs(g) * size <= FLAT_ULPS * eps * jnp.abs(state.f)
    stationary = flat & (on_bound | x.map(jnp.equal, state.constants.x0))
    singular = on_bound & (~(abs(g) < jnp.inf) | every(abs(g) < jnp.inf))
    return singular.where(state.ended_as(Status.NOT_FINITE), stationary) & (size > 0)


def _draw(state: State, number: Array, eps: float) -> Vector:
    x, box, random = state.x, state.box, scatter(state, state.nfev + number)
    reach = eps**REACH * SHRINK ** number.astype(state.f.dtype)
    length = _size(state) * (abs(random) + 0.5) * reach
    length = (_size(state) * INSIDE).where(state.ended_as(Status.NOT_FINITE), length)
    length = length.at_least(x.ulp() * LEAST_ULPS)
    upward = (x <= box.lower) | ((x < box.upper) & (random > 0))
    return length.where(upward, -length).where(_suspects(state, eps))


def begin(state: State, eps: float) -> Probes:
    count = jnp.zeros_like(state.nfev)
    return Probes(jnp.array(True), count, _draw(state, count, eps), jnp.array(False))


def advance(state: State, probes: Probes, f: Array, g: Vector, eps: float) -> Probes:
    count, slopes = probes.count + 1, g * probes.step
    slope, steepest = reduce(f.dtype, [slopes], [-slopes])
    finite, singular = jnp.isfinite(f) & jnp.isfinite(slope), state.ended_as(Status.NOT_FINITE)
    found = finite & (singular | ((slope < 0) & (f <= state.f + resolution(state.f, eps))))
    # What slopes down stays, and the new draws are too short to outweigh it.
    promising = finite & (steepest > 0) & (count % 2 == 1)
    drawn = _draw(state, count, eps) * jnp.where(promising, SHRINK**4, jnp.ones_like(f))
    step = probes.step.where(((slopes < 0) & promising) | found, drawn)
    going = ~found & ~singular & (count < PROBES) & _can_afford(state, count)
    return Probes(going, count, step, found)


def conclude(method: Method, state: State, probes: Probes) -> State:
    """If a probe found a better point, restart from there."""
    assert state.stop is not None and state.audit is not None
    stop = state.stop._replace(looked=jnp.ones_like(probes.found))
    state = state.replace(stop=stop)
    no, zero = jnp.zeros_like(probes.found), jnp.zeros_like(state.nit)
    moved = state.replace(
        direction=probes.step,
        step_size=jnp.ones_like(state.step_size),
        method_state=method.init(state.x, state.f.dtype),
        restarting=~no,
        status=zero + Status.RUNNING.value,
        progress=state.progress._replace(idle=zero, failures=zero),
        audit=state.audit._replace(due=no, frozen=state.x.full(False, bool)),
        stop=stop._replace(evidence=zero, cut_short=no),
    )
    chosen = select(probes.found, moved.replace(constants=None), state.replace(constants=None))
    return check_limits(chosen.replace(constants=state.constants))
