"""The first phase of the precision check: estimate the rounding noise in each gradient component.

1. Six probes lie on one line through x, at scales that shrink by a fixed ratio. Over such distances
   a smooth gradient is almost linear, and what is not linear shrinks fast from scale to scale. A
   departure from linearity that does not shrink is noise, as from a long sum in the objective.
2. Four probes move x by a few ulps. No x can have a gradient much below the change that they make.

At a kink, too, the gradient jumps within a few ulps. But noise is far below the change at the
widest scale, and a jump is not.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.pseudorandom import uniform
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Carry, Phase, Rule
from jax_sdprp.stopping.findings import Findings, NoiseEstimate, Reading
from jax_sdprp.vector import Vector, reduce

SCALES, NEAR_PROBES = 6, 4
NEAR_ULPS = 2.0  # the typical length of a near probe, and of the narrowest scale
RATIO = 7.3  # between scales; not a power of two, so that they do not line up with the rounding
WIDEST_ULPS = NEAR_ULPS * RATIO ** (SCALES - 1)
LEAST_SHARE = 1 / 16  # a variable near zero is probed as if it were this much of what it may be
MARGIN = 4.0  # how far two sizes must differ before noise is ruled in or out


def probe_size(state: State) -> Vector:
    """The size by which each variable is probed. One near zero may be larger than it looks.

    Its past says so, or its distance from the nearer bound, or a check that found no noise.
    """
    box, typical = state.box, state.box.typical_size()
    nearer_bound = abs(box.lower).at_most(abs(box.upper))
    by_bounds = nearer_bound.where(nearer_bound < jnp.inf).at_most(typical)
    may_be = state.span.at_least(typical.where(state.audit.wide, by_bounds))
    size = abs(state.x).at_least(may_be * LEAST_SHARE)
    return size.where(size > 0, 1)


def is_amplified(estimate: NoiseEstimate, size: Vector) -> Array:
    """Whether the noise is well above what rounding x alone would do to a smooth gradient."""
    (peak,) = reduce(estimate.largest.dtype, peaks=[estimate.noise * size])
    return peak > estimate.largest * (MARGIN * NEAR_ULPS / WIDEST_ULPS)


def start(state: State) -> NoiseEstimate:
    zeros = state.x.full(0)
    return NoiseEstimate(zeros, zeros, jnp.zeros_like(state.f), zeros, zeros)


def next_probe(rule: Rule, carry: Carry, findings: Findings) -> Vector:
    state, eps = carry.state, rule.eps
    x, box, index = state.x, state.box, carry.probe.number
    # The scales share their random numbers, and so their line.
    random = uniform(x, state.nfev - jnp.where(index < SCALES, index, 0))

    # The line has irregular signs and sizes, and stays inside the box.
    length = probe_size(state) * (eps * WIDEST_ULPS)
    up, down = length.at_most(box.upper - x), length.at_most(x - box.lower)
    widest = up.where((up > down) | ((up >= down) & (random > 0)), -down) * (abs(random) + 0.5)
    on_line = widest * RATIO ** -index.astype(state.f.dtype)

    # Uneven lengths, so that two variables whose difference matters seldom move as one. The first
    # near probe goes downhill.
    near = abs(x) * (eps * NEAR_ULPS) * (abs(random) * 2 + 0.5)
    near = near.where(random.where(index > SCALES, -state.gradient) > 0, -near)
    return on_line.where(index < SCALES, near).where(box.free(x, state.gradient))


def take_in(
    rule: Rule, carry: Carry, reading: Reading, findings: Findings
) -> tuple[Carry, Findings]:
    state, probe = carry.state, carry.probe
    last, y, index, size = findings.estimate, reading.y, probe.number - 1, probe_size(state)

    # A linear gradient would change by 1 / RATIO of what it did at the last scale. The first three
    # scales only show how fast the departure from that shrinks.
    departure = abs(y - last.y / RATIO)
    persistent = departure.where(last.departure <= departure * MARGIN).where(index > 2)
    seen = persistent.where(index < SCALES, abs(y))
    change, seen_change = reduce(state.f.dtype, peaks=[abs(y) * size, seen * size])
    no_jump = seen_change * MARGIN <= last.largest

    estimate = NoiseEstimate(
        noise=last.noise.at_least(seen.where(reading.finite & no_jump)),
        widest=last.widest.at_least(abs(y).where(index <= 2) * RATIO ** index.astype(change.dtype)),
        largest=jnp.maximum(last.largest, jnp.where(index < SCALES, change, 0)),
        y=y,
        departure=departure.where(reading.finite, jnp.inf),
    )
    probe = probe.then(Phase.DESCENT, probe.number >= SCALES + NEAR_PROBES)
    return carry._replace(probe=probe), findings._replace(estimate=estimate)
