"""The audit: whether the gradient that remains is rounding noise.

When progress ends short of the default rule, probes measure how much each component of the
gradient changes for no better reason than rounding. Only if that explains every component, and no
probe finds a way down, has the solve converged to working precision.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods import ring
from jax_sdprp.state import Audit, Probe, State
from jax_sdprp.stopping import noise, settling, valley
from jax_sdprp.stopping.noise import MARGIN, NEAR_ULPS
from jax_sdprp.vector import Vector, reduce, select

MAX_ROUNDS = 128  # fresh attempts in which f does not fall, before a stall is final
STUCK_ROUNDS = 8  # an attempt that follows failed searches counts as this many
WIDENING = 3.0  # by the last attempt, the margin over the noise has grown by this many times itself


class Findings(NamedTuple):
    """What the probes so far have shown. Nothing is left in them from one audit to the next."""

    survey: noise.Survey
    valley: valley.Valley
    known: valley.Sides


class Verdict(NamedTuple):
    only_noise: Array  # is left in the gradient, and it hides no way down
    descends: Array  # along the last probe
    again: Array  # the solve makes a fresh attempt: that way, or by a restart
    hopeless: Array


def begin(state: State) -> Findings:
    empty = ring.empty(state.x, valley.kept_sides(state.x))
    return Findings(noise.begin(state), valley.begin(state), valley.Sides(empty, empty))


def take_in(
    state: State, last: Findings, probe: Probe, finite: Array
) -> tuple[Findings, Vector, Array]:
    """The findings with this probe's, the step that it leaves, and whether they are complete."""
    surveying = probe.number <= noise.PROBES

    def change() -> Vector:
        return (probe.g - state.gradient).where(finite)

    # Until there are sides, their rings hold the last rung of the ladder.
    def in_survey() -> Any:
        above = noise.Rung(*(rows.map(lambda leaf: leaf[0]) for rows in last.known))
        survey, rung = noise.record(state, last.survey, above, probe.number - 1, change(), finite)
        return survey, valley.begin(state), tuple(rung), jnp.ones_like(state.f)

    def in_valley() -> Any:
        return last.survey, *valley.record(
            state, last.valley, last.known, last.survey, probe, change(), finite
        )

    survey, floor, pair, scale = jax.lax.cond(surveying, in_survey, in_valley)
    slot = jnp.where(surveying, 0, last.valley.sides)
    fits, slot = (
        slot < valley.kept_sides(state.x),
        jnp.minimum(slot, valley.kept_sides(state.x) - 1),
    )
    known = (
        ring.store(rows, (v * scale).where(fits, ring.row(rows, slot)), slot)
        for rows, v in zip(last.known, pair, strict=True)
    )
    complete = floor.descends | floor.exhausted
    complete |= probe.number >= noise.PROBES + valley.most_probes(state.x)
    return (
        Findings(survey, floor, valley.Sides(*known)),
        pair[0].where(floor.steep, probe.step),
        complete,
    )


def conclude(
    state: State, found: Findings, probe: Probe, now: Array, can_restart: bool, eps: float
) -> tuple[State, Verdict]:
    """If `now`: succeed, stall, take a way down, or freeze the noisy variables and go on."""
    assert state.audit is not None
    x, g, box, (due, stuck, frozen, rounds, wide) = state.x, state.gradient, state.box, state.audit
    descends, met = found.valley.descends, state.optimality <= state.limits.tol
    if state.stop is not None:  # on the way to an infimum at infinity there is always a way down
        descends &= ~met | (
            -probe.predicted > settling.negligible(state.stop.first_f - state.f, eps)
        )

    residual, room, scale = box.residual(x, g), box.room(x, -g), noise.scale(state)
    # No two audits measure quite the same noise, and among many variables some always seem just
    # above it. So the margin is wider for those once frozen, and for all as attempts fail.
    widening = WIDENING * rounds.astype(state.f.dtype) / MAX_ROUNDS
    allowed = (found.survey.noise * (1 + widening) + found.survey.noise.where(frozen)) * MARGIN
    noisy = (residual > 0) & ((abs(g) <= allowed) | (room <= x.ulp() * NEAR_ULPS))
    gain = abs(g) * scale.at_most(room)  # in the units of f, for any variable
    tiny = ~noisy & (residual > 0) & (scale < box.unit() * noise.SPAN_SHARE)
    parts = [residual.where(~noisy), gain.where(noisy), gain.where(~noisy)]
    parts += [mask.indicator(x) for mask in (noisy, frozen, tiny)]
    remaining, false_gain, real_gain, *counts = reduce(state.f.dtype, peaks=parts)
    any_noisy, any_frozen, any_tiny = (count > 0 for count in counts)

    small = (remaining <= state.limits.tol) & (stuck | (real_gain <= MARGIN * false_gain))
    only_noise = now & ~descends & (small | settling.has_settled(state, remaining))
    # Noise in one variable can drown a small, real gradient in another. So freeze it and go on.
    freeze = ~descends & any_noisy & (stuck | (false_gain > real_gain))
    again = now & ~only_noise & can_restart & (rounds < MAX_ROUNDS)
    again &= descends | freeze | any_frozen
    widen = now & ~only_noise & ~again & any_tiny & ~wide
    hopeless = now & ~again & ~widen & (stuck | (rounds >= MAX_ROUNDS))

    # A fresh attempt has a clean record of its progress.
    zero, progress = jnp.zeros_like(rounds), state.progress
    clean = progress._replace(optimality=jnp.full_like(state.f, jnp.inf), idle=zero, failures=zero)
    rounds = jnp.where(again, jnp.where(stuck, rounds + STUCK_ROUNDS, rounds + 1), rounds)
    frozen = noisy.where(freeze).where(again, frozen)
    state = state.replace(
        progress=select(again, clean, progress),
        audit=Audit(due & (~now | widen), stuck, frozen, rounds, wide | widen),
    )
    return state, Verdict(only_noise, again & descends, again, hopeless)
