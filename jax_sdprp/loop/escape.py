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
    spent: Array  # evaluations
    kept: Vector  # the part of the last step that slopes down; all of it, if it is `found`
    found: Array  # to lead somewhere better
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
    assert state.stop is not None
    x, g, size = state.x, state.gradient, _size(state)
    on_bound = ~state.box.holds(x)
    flat = abs(g) * size <= FLAT_ULPS * eps * jnp.abs(state.f)
    stationary = flat & (on_bound | ~state.stop.moved)
    singular = on_bound & (~(abs(g) < jnp.inf) | every(abs(g) < jnp.inf))
    return singular.where(state.ended_as(Status.NOT_FINITE), stationary) & (size > 0)


def begin(state: State, eps: float) -> Probes:
    reach = _size(state).where(_suspects(state, eps))
    reach = reach.where(state.x < state.box.upper, -reach)
    return Probes(
        jnp.array(True), jnp.zeros_like(state.nfev), reach.full(0), jnp.array(False), reach
    )


def step(state: State, probes: Probes, eps: float) -> Vector:
    _, count, kept, _, reach = probes
    random, singular = scatter(state, state.nfev + count), state.ended_as(Status.NOT_FINITE)
    # Beside a part that is kept, the new draws are too short to outweigh it.
    shrinks = count + 4 * (~every(~(abs(kept) > 0))).astype(count.dtype)
    shares = (abs(random) + 0.5) * (eps**REACH * SHRINK ** shrinks.astype(state.f.dtype))
    length = (abs(reach) * shares.where(~singular, INSIDE)).at_least(
        abs(state.x) * (eps * LEAST_ULPS)
    )
    sign = random.where(state.box.holds(state.x), reach).map(jnp.sign).where(abs(reach) > 0)
    return kept.where(abs(kept) > 0, length * sign)


def advance(state: State, probes: Probes, step: Vector, f: Array, g: Vector, eps: float) -> Probes:
    count, slopes = probes.spent + 1, g * step
    (slope,) = reduce(f.dtype, [slopes])
    finite, singular = jnp.isfinite(f) & jnp.isfinite(slope), state.ended_as(Status.NOT_FINITE)
    found = finite & (singular | ((slope < 0) & (f <= state.f + resolution(state.f, eps))))
    kept = step.where(((slopes < 0) & (finite & (count % 2 == 1))) | found)
    going = ~found & ~singular & (count < PROBES) & _can_afford(state, count)
    return Probes(going, count, kept, found, probes.reach)


def conclude(method: Method, state: State, probes: Probes) -> State:
    """If a probe found a better point, restart from there."""
    assert state.stop is not None and state.audit is not None
    found, stop = probes.found, state.stop
    evidence, cut_short = jnp.where(found, 0, stop.evidence), stop.cut_short & ~found
    return state.replace(
        direction=probes.kept,
        step_size=jnp.ones_like(state.step_size),
        restarting=found,
        status=jnp.where(found, Status.RUNNING.value, state.status),
        audit=state.audit._replace(due=jnp.zeros_like(found)),
        stop=stop._replace(evidence=evidence, cut_short=cut_short, looked=jnp.ones_like(found)),
    )
