"""The two rare checks, as one cycle: take in a probe, conclude if it is the last, place the next.

A check never calls the objective. The loop evaluates each probe as a trial that it cannot accept,
and then pauses. So the objective is compiled once, and the loop carries nothing of the findings.
A running solve is being audited, and one that has ended is looking for an escape.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.problem.inputs import Problem
from jax_sdprp.sharding import full_like, vary_like
from jax_sdprp.state import Probe, State
from jax_sdprp.stopping import audit, escape, noise, rule, valley
from jax_sdprp.stopping.audit import Findings
from jax_sdprp.vector import Vector


def attend(
    problem: Problem, state: State, probe: Probe, findings: Findings
) -> tuple[State, Probe, Findings]:
    """Begin the check that is due, or go on with this probe's. The state comes back bare."""
    method, eps = problem.method, problem.objective.eps
    begun, auditing = probe.number > 0, ~state.done
    finite = jnp.isfinite(probe.f) & jnp.isfinite(probe.achieved)

    # Before an audit has begun, and in an escape, this is a survey that the next one forgets.
    surveyed = probe._replace(number=jnp.where(auditing, probe.number, 0))
    findings, step, complete = audit.take_in(state, findings, surveyed, finite)
    state, verdict = audit.conclude(state, findings, probe, complete, method.can_restart, eps)
    state = rule.after_audit(state, verdict)
    over, takes, restarts = complete | (auditing & state.done), verdict.descends, verdict.again
    if (stop := state.stop) is not None and state.audit is not None:
        found, looked = (
            begun & ~auditing & flag for flag in escape.take_in(state, probe, finite, eps)
        )
        over, takes, restarts = over | looked, takes | found, restarts | found
        state = rule.after_escape(state, found).replace(
            audit=state.audit._replace(due=state.audit.due & auditing),
            stop=stop._replace(
                evidence=jnp.where(restarts, 0, stop.evidence),
                cut_short=stop.cut_short & ~found,
                looked=stop.looked | looked,
            ),
        )

    # The next trial is the probe that led down; or x itself, for a restart; or what it was to be.
    line = state.line._replace(
        direction=step.where(takes, state.direction),
        step_size=jnp.where(restarts, takes.astype(state.f.dtype), state.step_size),
    )
    state = state.along(method.new_search(line, state.f))
    state = state.replace(restarting=jnp.where(restarts, ~verdict.descends, state.restarting))

    step = jax.lax.cond(
        auditing & ~over & (probe.number >= noise.PROBES),
        lambda: valley.step(state, findings.valley, findings.known, step, findings.survey, eps),
        lambda: _drawn(state, probe, eps),
    )
    number = jnp.where(over, 0, probe.number + 1)
    return vary_like(
        (state.bare(), probe._replace(number=number, wanted=~over, step=step), findings), state.x
    )


def _drawn(state: State, last: Probe, eps: float) -> Vector:
    """A probe in a random direction. The rungs of a ladder share theirs."""
    on_ladder = ~state.done & (last.number < noise.RUNGS)
    random = _scatter(state.x, state.nfev - jnp.where(on_ladder, last.number, 0))
    step = noise.step(state, last.number, random, eps)
    if state.stop is None:
        return step
    return escape.step(state, last, random, eps).where(state.done, step)


def _scatter(x: Vector, seed: Array) -> Vector:
    """Numbers in (-0.5, 0.5) that vary erratically with a variable's place, and with the seed."""

    def numbers(leaf: Array, number: int) -> Array:
        hashed = full_like(leaf, number, jnp.uint32) + seed.astype(jnp.uint32) * 65599
        for axis in range(leaf.ndim):
            shape = [size if i == axis else 1 for i, size in enumerate(leaf.shape)]
            hashed = _mix(hashed) + jax.lax.broadcasted_iota(jnp.uint32, shape, axis)
        return ((_mix(_mix(hashed)) >> 16).astype(leaf.dtype) + 0.5) / 2**16 - 0.5

    return Vector(numbers(leaf, number) for number, leaf in enumerate(x.leaves))


def _mix(bits: Array) -> Array:
    return (bits ^ (bits >> 15)) * jnp.uint32(2654435761)  # Knuth's multiplicative hash
