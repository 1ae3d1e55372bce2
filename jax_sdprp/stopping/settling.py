"""Whether x has settled, which the default rule asks for as well as a small gradient.

One small step proves little, since the method may not have found the floor of a valley yet. So x
has settled after a run: three tiny trials, ten slow iterations, or a mixture. Any other iteration
ends the run.

Each test compares a step with the size of its own variable, or a fall in f with the fall since the
start. So it does not depend on the units, on a constant in f, or on the number of variables. The
exception is a step that rounding rules, which is compared with a typical size: see `_is_tiny`.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.measure import Measures
from jax_sdprp.methods.base import Trial
from jax_sdprp.methods.rounding import resolution
from jax_sdprp.state import State
from jax_sdprp.vector import reduce

# Chosen on NIST's fits, and checked on CUTEst and the workloads.
SETTLED, TINY_WEIGHT, SLOW_WEIGHT = 30, 10, 3  # the evidence needed, and what each step adds
TINY, TINY_ULPS = 1e-8, 32  # a tiny trial has a relative step below one of these
SLOW = 1e-5  # a slow iteration has a root mean square relative step below this,
SLOW_GAIN = 1e-8  # and as many steps again would add less than this share to the fall in f;
VERY_SLOW = 1e-7  # or below this, whatever it gains: a warm start has no fall to compare with
NEGLIGIBLE_GAIN = 1e-18  # of the fall in f
DOUBTED = -1  # the evidence while the gradient is in doubt
CLEAR_STEP = 1e-4  # over so long a relative step, a rise in f is taken at its word
LEVEL = 0.9  # a step levels out if less than this share of its first slope is left

# Without a run, the slope over the variables' whole sizes must be worth less than this share of the
# fall in f, and the method's next step must be within this fraction of each size.
GAIN_LEFT, STEP_LEFT = 1e-4, 1e-3
NEAR_BOUND = 1e-6  # of the span. Much farther out, halving the distance is no tiny step
PLUNGE_SHARE = 1e-3  # log x gains 1 by its slope, and falls by at most 745 before x underflows


def update(old: State, state: State, measures: Measures, accepted: Array, eps: float) -> State:
    """Add the trial from the state `old` to the evidence."""
    stop, trial = state.stop, measures.trial
    searched = trial.finite & ~old.restarting
    first_f = jnp.where(jnp.isfinite(stop.first_f), stop.first_f, trial.f)
    tiny, slow = _is_tiny(trial, old.f, eps), _is_slow(measures, first_f - trial.f, old.nit, eps)

    stepped = accepted & searched
    # A rejected trial shows that the minimum is near if it overshoots, or does not move x at all.
    overshoots = searched & (trial.end_slope >= 0)
    # A longer trial that slopes down, and yet raises f, casts doubt on the gradient.
    contradicts = trial.finite & ~tiny & (trial.end_slope < 0) & (trial.f > old.f)

    # If rounding cannot explain that, the searches that follow may be cut to tiny steps far from a
    # minimum. So they count for nothing until a step shows that the slope levels out.
    clearly = (trial.f > old.f + resolution(old.f, eps)) & (trial.relative_step > CLEAR_STEP)
    levels_out = stepped & (trial.path_slope > LEVEL * trial.start_slope)
    doubted = (contradicts & clearly) | (is_doubted(old) & ~levels_out)

    so_far = jnp.maximum(stop.evidence, 0)
    evidence = jnp.where(stepped | contradicts, 0, so_far)
    evidence = jnp.where(stepped & slow, so_far + SLOW_WEIGHT, evidence)
    evidence = jnp.where((stepped | overshoots) & tiny, so_far + TINY_WEIGHT, evidence)
    evidence = jnp.where(doubted, DOUBTED, evidence)
    stop = stop._replace(evidence=jnp.minimum(evidence, SETTLED), first_f=first_f)
    return state.replace(stop=stop)


def _is_tiny(trial: Trial, f: Array, eps: float) -> Array:
    most, slack = max(TINY, TINY_ULPS * eps), resolution(f, eps)
    tiny = trial.relative_step <= most
    # Near an answer of 0, |x| is no measure of what rounding does. If f changes as neither slope
    # explains, rounding has the upper hand, and the step need only be tiny for a typical size.
    change, slopes = trial.f - f, (trial.start_slope, trial.end_slope)
    unexplained = (change > jnp.maximum(*slopes) + slack) | (change < jnp.minimum(*slopes) - slack)
    underflows = (trial.start_slope == 0) & (trial.end_slope == 0)  # so it has, if the slopes do
    # So it has, too, if a short step gains less than an ulp of f.
    unseen = (trial.relative_step <= eps**0.5) & (jnp.abs(trial.start_slope) <= eps * jnp.abs(f))
    return tiny | ((unexplained | underflows | unseen) & (trial.typical_step <= most))


def _is_slow(measures: Measures, fall: Array, nit: Array, eps: float) -> Array:
    gain = -measures.trial.start_slope
    slow = (measures.mean_square <= SLOW**2) & (gain * nit.astype(gain.dtype) <= SLOW_GAIN * fall)
    very_slow = measures.mean_square <= VERY_SLOW**2
    # Towards an infimum at infinity the steps stay long, but they gain next to nothing.
    drifting = (measures.outward > 0) & (gain <= negligible(fall, eps))
    return slow | very_slow | drifting


def negligible(fall: Array, eps: float) -> Array:
    """A gain that is not worth another step, after this fall in f."""
    return max(NEGLIGIBLE_GAIN, eps**2) * fall


def is_doubted(state: State) -> Array:
    """Whether f has clearly risen where the gradient said that it would fall."""
    return state.stop.evidence == DOUBTED


def has_settled(state: State) -> Array:
    return state.stop.evidence >= SETTLED


def has_converged(state: State, optimality: Array) -> Array:
    """Whether the variables that have this optimality need no more steps."""
    return (optimality == 0) | ((optimality <= state.limits.tol) & has_settled(state))


def has_nearly_converged(state: State) -> Array:
    """What must do in place of a run, when a limit or a stall comes first."""
    x, g, size = state.x, state.gradient, state.sizes
    gain, far = reduce(
        state.f.dtype,
        [abs(g) * size.at_most(state.box.room(x, -g))],
        [(abs(state.direction) > size * STEP_LEFT).indicator(x)],
    )
    fall = state.stop.first_f - state.f
    return (state.optimality <= state.limits.tol) & (gain < GAIN_LEFT * fall) & (far == 0)


def is_plunging(state: State, eps: float) -> Array:
    """Whether a variable is all but on a bound, and yet the rest of the way is worth much.

    That is so for log x near 0, where the steps soon look tiny relative to the variable's past.
    "Much" is over the tolerance, unless x is within rounding of the bound; or, in any units and at
    any bound, a share of the whole fall in f.
    """
    x, g, room = state.x, state.gradient, state.box.room(state.x, -state.gradient)
    gain = (abs(g) * room).where(room <= state.span * NEAR_BOUND)
    clear, most = reduce(state.f.dtype, peaks=[gain.where(room > x.ulp() * TINY_ULPS), gain])
    fall = state.stop.first_f - state.f
    large_share = (fall > 0) & (most > PLUNGE_SHARE * fall + resolution(state.f, eps))
    return (clear > state.limits.tol) | large_share
