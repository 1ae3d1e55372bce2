"""Before a solve ends: a look into the box from a point that a bound or the start put it on.

A variable whose gradient is zero there, by symmetry, may be at a maximum or a saddle. A few probes
displace such variables, keep the displacements that slope down, and draw the others again.

A start on a bound where f or its slope is not finite moves inside in the same way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.loop.probes import scatter
from jax_sdprp.loop.state import State
from jax_sdprp.methods.base import Method
from jax_sdprp.methods.line_search import resolution
from jax_sdprp.result import Status
from jax_sdprp.vector import Vector, every, reduce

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
    reach: Vector  # each suspect's size, negative on an upper bound; zero for the others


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


def _draw(state: State, reach: Vector, number: Array | int, eps: float) -> Vector:
    random, singular = scatter(state, state.nfev + number), state.ended_as(Status.NOT_FINITE)
    share = eps**REACH * SHRINK ** jnp.asarray(number, state.f.dtype)
    shares = ((abs(random) + 0.5) * share).where(~singular, INSIDE)
    length = (abs(reach) * shares).at_least(abs(state.x) * (eps * LEAST_ULPS))
    return length * random.where(state.box.holds(state.x), reach).map(jnp.sign).where(
        abs(reach) > 0
    )


def begin(state: State, eps: float) -> Probes:
    reach = _size(state).where(_suspects(state, eps))
    reach = reach.where(state.x < state.box.upper, -reach)
    count = jnp.zeros_like(state.nfev)
    return Probes(jnp.array(True), count, _draw(state, reach, 0, eps), jnp.array(False), reach)


def advance(state: State, probes: Probes, f: Array, g: Vector, eps: float) -> Probes:
    count, slopes = probes.count + 1, g * probes.step
    slope, steepest = reduce(f.dtype, [slopes], [-slopes])
    finite, singular = jnp.isfinite(f) & jnp.isfinite(slope), state.ended_as(Status.NOT_FINITE)
    found = finite & (singular | ((slope < 0) & (f <= state.f + resolution(state.f, eps))))
    # What slopes down stays, and the new draws are too short to outweigh it.
    promising = finite & (steepest > 0) & (count % 2 == 1)
    drawn = _draw(state, probes.reach, count, eps) * jnp.where(
        promising, SHRINK**4, jnp.ones_like(f)
    )
    step = probes.step.where(((slopes < 0) & promising) | found, drawn)
    going = ~found & ~singular & (count < PROBES) & _can_afford(state, count)
    return Probes(going, count, step, found, probes.reach)


def conclude(method: Method, state: State, probes: Probes) -> State:
    """If a probe found a better point, restart from there."""
    assert state.stop is not None and state.audit is not None
    found, stop = probes.found, state.stop
    evidence, cut_short = jnp.where(found, 0, stop.evidence), stop.cut_short & ~found
    return state.replace(
        direction=probes.step,
        step_size=jnp.ones_like(state.step_size),
        restarting=found,
        status=jnp.where(found, Status.RUNNING.value, state.status),
        audit=state.audit._replace(due=jnp.zeros_like(found)),
        stop=stop._replace(evidence=evidence, cut_short=cut_short, looked=jnp.ones_like(found)),
    )
