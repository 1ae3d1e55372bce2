"""The saddle check: before a success stands, make sure that x is not stationary only by symmetry.

A variable on a bound, or still at its start, may have a zero gradient at a maximum. A few probes
displace such variables at random. If one slopes down, the solve restarts from it.

A start on a bound, where f or its slope is not finite, moves inside in the same way.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.methods.rounding import MAX_NOISE_ULPS, resolution
from jax_sdprp.pseudorandom import uniform
from jax_sdprp.result import SUCCESSES, Status
from jax_sdprp.state import State
from jax_sdprp.stopping import ending
from jax_sdprp.stopping.base import Carry, Phase, Rule
from jax_sdprp.stopping.findings import Findings, Reading
from jax_sdprp.vector import Vector, reduce

PROBES = 8  # the worst saddle, x·y, slopes down for half of all draws
LENGTH_POWER = 0.4  # eps to this power is the first displacement, relative to the variable's size
SHRINK = 0.25  # each draw is this much shorter, in case a size had to be assumed
SHORT = 4  # more shrinkings of a draw that joins a kept part, so as not to outweigh it
LEAST_ULPS = 16  # of a displacement, so that rounding leaves it
FLAT_ULPS = 4  # a gradient that would change f by fewer ulps, over √n, across a variable is zero
INSIDE = 0.1  # how far in a start that is not finite moves, relative to its size
ZERO_POWER = 0.5  # a variable below eps to this power of its typical size may be a disturbed zero


def note_moves(state: State, new: Point, taken: Array, eps: float) -> State:
    """Mark the variables that a step moves. A tiny one must move far enough for f to notice."""
    step = abs(new.x - state.x)
    noticed = step * abs(state.gradient) > eps * jnp.abs(state.f)
    moves = noticed | ((step > 0) & (abs(new.x) > state.box.typical_size() * eps**ZERO_POWER))
    moved = state.stop.moved | moves.where(taken, False)
    return state.replace(stop=state.stop._replace(moved=moved))


def is_due(carry: Carry, eps: float) -> Array:
    return _is_needed(carry, eps) & _can_afford(carry.state)


def if_affordable(carry: Carry, eps: float) -> Carry:
    """A success that needs this check, but has no evaluations left for it, is none."""
    unchecked = carry.proposes(*SUCCESSES) & _is_needed(carry, eps) & ~_can_afford(carry.state)
    unchecked &= carry.probe.phase == Phase.SEARCH.value  # else `take_in` decides
    return carry._replace(proposal=jnp.where(unchecked, Status.MAX_EVALS.value, carry.proposal))


def _is_needed(carry: Carry, eps: float) -> Array:
    state = carry.state
    (suspects,) = reduce(state.f.dtype, peaks=[start(carry, eps).indicator(state.x)])
    return carry.proposes(*SUCCESSES, Status.NOT_FINITE) & (suspects > 0) & ~state.stop.looked


def _can_afford(state: State) -> Array:
    return state.nfev + 2 <= state.limits.max_evals  # a probe, and the restart there


def start(carry: Carry, eps: float) -> Vector:
    """The mask of the variables to displace."""
    state = carry.state
    x, g, box, on_bound = state.x, state.gradient, state.box, ~state.box.interior(state.x)
    size = state.span.where(state.span > 0, 1).at_most(box.width())
    unseen = FLAT_ULPS * eps * jnp.abs(state.f) / max(x.size, 1) ** 0.5
    # The slope over a short step must not underflow either.
    least = x.map(lambda leaf: np.asarray(jnp.finfo(leaf.dtype).tiny / eps**2, leaf.dtype))
    flat = abs(g) * size <= least.at_least(unseen)
    stationary = flat & (on_bound | ~state.stop.moved)
    # The optimality is NaN if the gradient is not finite. If it is finite, f alone is at fault.
    singular = on_bound & (~(abs(g) < jnp.inf) | jnp.isfinite(state.optimality))
    return singular.where(carry.proposes(Status.NOT_FINITE), stationary) & (box.width() > 0)


def next_probe(rule: Rule, carry: Carry, findings: Findings) -> Vector:
    """Every other probe keeps the components of the last that slope down, and draws the rest."""
    state, probe, eps = carry.state, carry.probe, rule.eps
    x, box, size, random = state.x, state.box, state.sizes, uniform(state.x, state.nfev)
    singular, keeps = carry.proposes(Status.NOT_FINITE), probe.number % 2 == 1
    shrinks = jnp.where(keeps, probe.number + SHORT, probe.number).astype(state.f.dtype)
    share = eps**LENGTH_POWER * SHRINK**shrinks
    drawn = size.at_least(box.typical_size()) * (abs(random) + 0.5) * share
    length = drawn.where(~singular, size.where(size > 0, 1) * INSIDE)
    length = length.at_most(box.width() * INSIDE).at_least(abs(x) * (eps * LEAST_ULPS))
    upward = (x < box.upper) & ((x <= box.lower) | (random > 0))
    fresh = length.where(upward, -length).where(findings.suspects)
    return probe.step.where((probe.g * probe.step < 0) & keeps, fresh)


def take_in(
    rule: Rule, carry: Carry, reading: Reading, findings: Findings
) -> tuple[Carry, Findings]:
    state, proposal, probe = carry
    stop, eps, singular = state.stop, rule.eps, carry.proposes(Status.NOT_FINITE)
    # Rounding may raise f at the probe, but never far above the start.
    ceiling = stop.first_f + MAX_NOISE_ULPS * eps * abs(stop.first_f) / 2
    no_higher = probe.f <= jnp.minimum(state.f + resolution(state.f, eps), ceiling)
    better = reading.finite & (singular | ((reading.end_slope < 0) & no_higher))
    over = better | singular | (probe.number >= PROBES) | ~_can_afford(state)

    # A better point withdraws the proposal, and the next trial is a restart there.
    state = state.replace(
        direction=probe.step.where(better, state.direction),
        step_size=jnp.where(better, 1, state.step_size),
        restarting=state.restarting | better,
        audit=state.audit._replace(due=jnp.zeros_like(over)),
        stop=stop._replace(
            evidence=jnp.where(better, 0, stop.evidence),
            cut_short=stop.cut_short & ~better,
            looked=over,
        ),
    )
    probe = probe._replace(g=probe.g.where(jnp.isfinite(reading.end_slope)))  # to keep nothing
    unfinished = over & ~singular & (probe.number < PROBES)
    proposal = jnp.where(unfinished, Status.MAX_EVALS.value, proposal)
    proposal = jnp.where(better, ending.NONE, proposal)
    return Carry(state, proposal, probe.then(Phase.SEARCH, over)), findings
