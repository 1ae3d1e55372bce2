"""Evidence that x has settled, which the default rule asks for beside a small gradient.

Every test compares a step with the size of its own variable, or a fall in f with the fall since the
start. So none depends on the units of f or of a variable, on a constant in f, or on the number of
variables. One small step proves little, since the method may not have found the floor of a valley
yet: it takes a run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Trial, is_coarse
from jax_sdprp.methods.line_search import resolution
from jax_sdprp.state import State
from jax_sdprp.vector import Vector, divide, reduce

# Chosen on NIST's fits, and checked on CUTEst and the workloads.
STILL = 1e-8  # fast convergence: no variable moves by more than this fraction of its size,
STILL_ULPS = 32  # or by more than rounding,
STILL_RUN = 3  # in this many trials
SLOW = 1e-5  # slow convergence: the root mean square of those fractions is below this,
GAIN = 1e-8  # and as many steps again would add less than this to the fall in f;
CRAWL = 1e-7  # or it is below this, whatever they gain, as after a warm start;
TAIL = 1e-18  # or x moves outward, towards an infimum at infinity, and gains less than this,
SLOW_RUN = 10  # in this many iterations
SETTLED = STILL_RUN * SLOW_RUN  # the evidence that either run adds up to
# In float32, so many variables are audited as soon as they settle: some always stir the gradient.
# A few may be in a curved valley, which the method leaves more surely than the audit does.
MANY = 1000

# Without a run, the slope over the variables' whole sizes must be worth less than this share of the
# fall in f, and the method's next step must be within this fraction of each size.
LEFT, NEARBY = 1e-4, 1e-3


class Motion(NamedTuple):
    """Sums over a step's components, each as a fraction of its variable's size."""

    squares: Array
    moving: Array  # how many are not zero
    outward: Array  # positive away from the origin


def motion_terms(x: Vector, trial_x: Vector, fractions: Vector) -> list[Vector]:
    """The terms of `Motion`, for the one reduction of the pass."""
    outward = fractions.where(abs(trial_x) > abs(x), -fractions)
    return [fractions * fractions, (fractions > 0).indicator(x), outward]


def weigh(old: State, trial: Trial, motion: Motion, accept: Array, eps: float) -> State:
    """Add a trial from the state `old` to the evidence that x has settled."""
    if (stop := old.stop) is None or (audit := old.audit) is None:
        return old
    first_f = jnp.where(jnp.isfinite(stop.first_f), stop.first_f, trial.f)
    fall, gain, stepped = first_f - trial.f, -trial.predicted, accept & ~old.restarting
    # A rejected trial counts if it overshoots, or is too short to move x at all.
    bracketed = trial.finite & ~old.restarting & (trial.achieved >= 0)
    tiny = trial.stride <= max(STILL, STILL_ULPS * eps)
    # Beside an answer of 0, |x| is no measure of what rounding does. If f changes as no slope
    # explains, rounding has the upper hand, and the step need only be tiny in the box's unit.
    change, slopes = trial.f - old.f, (trial.predicted, trial.achieved)
    slack = resolution(old.f, eps)
    unexplained = (change > jnp.maximum(*slopes) + slack) | (change < jnp.minimum(*slopes) - slack)
    tiny |= unexplained & (trial.nominal <= max(STILL, STILL_ULPS * eps))
    still = tiny & (stepped | bracketed)

    mean_square = divide(motion.squares, motion.moving)
    slow = (mean_square <= SLOW**2) & (gain * old.nit.astype(gain.dtype) <= GAIN * fall)
    slow |= (mean_square <= CRAWL**2) | ((motion.outward > 0) & (gain <= negligible(fall, eps)))

    # A longer trial that slopes down, and yet raises f, casts doubt on the gradient.
    against = trial.finite & ~tiny & (trial.achieved < 0) & (trial.f > old.f)
    evidence = jnp.where(
        stepped | against, jnp.where(stepped & slow, stop.evidence + STILL_RUN, 0), stop.evidence
    )
    evidence = jnp.where(still, stop.evidence + SLOW_RUN, evidence)
    if is_coarse(eps) and old.x.size >= MANY:
        audit = audit._replace(due=audit.due | ((evidence >= SETTLED) & (stop.evidence < SETTLED)))
    stop = stop._replace(evidence=jnp.minimum(evidence, SETTLED), first_f=first_f)
    return old.replace(stop=stop, audit=audit)


def negligible(fall: Array, eps: float) -> Array:
    """A gain that is not worth another step, after this fall in f."""
    return max(TAIL, eps**2) * fall


def has_settled(state: State, optimality: Array) -> Array:
    """Whether the variables that have this optimality need no more steps."""
    met = optimality <= state.limits.tol
    return (
        met if state.stop is None else (optimality == 0) | (met & (state.stop.evidence >= SETTLED))
    )


def has_all_but_settled(state: State) -> Array:
    """What must do for a run, when a limit or a stall comes first."""
    assert state.stop is not None
    x, g, size = state.x, state.gradient, state.size
    gain, far = reduce(
        state.f.dtype,
        [abs(g) * size.at_most(state.box.room(x, -g))],
        [(abs(state.direction) > size * NEARBY).indicator(x)],
    )
    fall = state.stop.first_f - state.f
    return (state.optimality <= state.limits.tol) & (gain < LEFT * fall) & (far == 0)
