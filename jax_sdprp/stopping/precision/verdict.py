"""The verdict of the precision check: whether the gradient that remains is rounding noise.

`noise.py` has estimated that noise, and `descent.py` has looked for a way down. The first of these
that applies is done:

1. If there is no way down, and noise explains all that exceeds the tolerance, succeed. So too if
   f has stagnated, by `stagnation.py`, and the gradient is mostly amplified noise.
2. Retry. If there is a way down, search along it. If noise in some variables drowns the gradient of
   the others, freeze them and restart. If some were frozen before, release them and restart.
3. If variables near zero may have been probed too gently, check once more, at a typical size.
4. If the solve is stuck, or has used up its retries, it has stalled. If it is only slow, go on.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.result import Status
from jax_sdprp.sharding import full_like
from jax_sdprp.state import State
from jax_sdprp.stopping import ending, settling
from jax_sdprp.stopping.base import Probe, Rule
from jax_sdprp.stopping.findings import Findings, Reading
from jax_sdprp.stopping.precision.noise import (
    LEAST_SHARE,
    MARGIN,
    NEAR_ULPS,
    is_amplified,
    probe_size,
)
from jax_sdprp.vector import reduce, select

MAX_ROUNDS = 128  # retries in which f does not fall, before a stall is final
STUCK_ROUNDS = 8  # the retry of a solve that was stuck counts as this many
WIDENING = 4.0  # of the margin over the noise, after a retry in which f did not fall


def verdict(
    rule: Rule, state: State, probe: Probe, reading: Reading, findings: Findings, descends: Array
) -> tuple[State, Array]:
    """The state after the check, and its proposal. `descends`: its last probe is a way down."""
    x, g, box, record, stop = state.x, state.gradient, state.box, state.audit, state.stop
    noise, met = findings.estimate.noise, state.optimality <= state.limits.tol
    if rule.must_settle:  # on the way to an infimum at infinity there is always a way down
        least_gain = settling.negligible(stop.first_f - state.f, rule.eps)
        descends &= ~met | (-reading.start_slope > least_gain)
        # Rounding inside the objective can leave f flat where its gradient slopes. With a wrong
        # sign, f would rise instead. So give up such a way down if a retry has got stuck.
        flat = jnp.abs(probe.f - state.f) < -reading.start_slope / 2
        descends &= ~(flat & met & record.stuck & (record.rounds > 0))

    # No two checks measure quite the same noise, and among many variables some always seem just
    # above it. So the margin widens once a retry has failed, and more for a frozen variable.
    widened = (noise * WIDENING).where(record.rounds > 0, noise)
    allowed = (widened + noise.where(record.frozen)) * MARGIN
    residual, room, size = box.residual(x, g), box.room(x, -g), probe_size(state)
    # A variable may be as near to its bound as floats allow: at 0, until its ulp underflows.
    least_ulp = x.map(lambda leaf: full_like(leaf, jnp.finfo(leaf.dtype).tiny))
    at_bound = (room <= x.ulp() * NEAR_ULPS) | (room.ulp() <= least_ulp)
    noisy = (residual > 0) & ((abs(g) <= allowed) | at_bound)
    near_zero = ~noisy & (residual > 0) & (size < box.typical_size() * LEAST_SHARE)
    gain = abs(g) * size.at_most(room)  # in the units of f, for any variable
    peaks = [residual.where(~noisy), gain.where(noisy), gain.where(~noisy)]
    peaks += [mask.indicator(x) for mask in (noisy, record.frozen, near_zero)]
    real_optimality, noisy_gain, real_gain, *flags = reduce(state.f.dtype, peaks=peaks)
    any_noisy, any_frozen, any_near_zero = (flag > 0 for flag in flags)

    # 1. Apart from the noisy variables, the tolerance must be met.
    success = ~descends & (real_optimality <= state.limits.tol)
    if rule.must_settle:
        # Until x has settled, such a gradient may be worth following, unless it gains little more
        # than the noise. Being stuck shows that it is not, unless f has contradicted it.
        mostly_noise, doubted = real_gain <= MARGIN * noisy_gain, settling.is_doubted(state)
        exhausted = mostly_noise | (record.stuck & ~doubted)
        success &= exhausted | settling.has_converged(state, real_optimality)
        # Stagnation counts only if noise hampers the method, which goes by the gradient, not by f.
        hampered = mostly_noise & is_amplified(findings.estimate, size)
        success |= findings.stagnant & hampered & ~doubted
    # 2.
    freeze = ~descends & any_noisy & (record.stuck | (noisy_gain > real_gain))
    may_retry = rule.can_restart & (record.rounds < MAX_ROUNDS)
    retry = ~success & may_retry & (descends | freeze | any_frozen)
    # 3.
    check_again = ~success & ~retry & any_near_zero & ~record.wide
    # 4.
    stalled = ~retry & ~check_again & (record.stuck | (record.rounds >= MAX_ROUNDS))

    zero, rounds = jnp.zeros_like(record.rounds), record.rounds
    retried = state.replace(
        direction=probe.step.where(descends, state.direction),
        step_size=descends.astype(state.f.dtype),
        restarting=~descends,
        progress=state.progress._replace(
            optimality=jnp.full_like(state.f, jnp.inf), idle=zero, failures=zero
        ),
        audit=record._replace(
            frozen=noisy.where(freeze),
            rounds=jnp.where(record.stuck, rounds + STUCK_ROUNDS, rounds + 1),
        ),
    )
    if rule.must_settle:  # the evidence goes, but a doubt stays
        retried = retried.replace(stop=stop._replace(evidence=jnp.minimum(stop.evidence, 0)))
    state = select(retry, retried, state)
    state = state.replace(
        audit=state.audit._replace(due=check_again, wide=record.wide | check_again)
    )
    return state, ending.propose(
        state,
        (success & met, Status.CONVERGED),
        (success, Status.WORKING_PRECISION),
        (stalled, Status.STALLED),
    )
