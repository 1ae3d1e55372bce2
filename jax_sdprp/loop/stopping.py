"""When a solve has converged.

With an explicit `tol`, or the paper's method, that is when the optimality meets the tolerance.

By default that is necessary, and x must have settled too. Every test of that compares a step with
the size of its own variable, or a fall in f with the fall since the start. So none depends on the
units of f or of a variable, on a constant in f, or on the number of variables. One small step
proves little, since the method may not have found the floor of a valley yet: it takes a run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.loop.state import State, Stop
from jax_sdprp.methods.base import Trial
from jax_sdprp.result import Result, Status
from jax_sdprp.vector import Vector, divide, every, select

# Chosen on NIST's fits, and checked on CUTEst and the workloads.
STILL = 1e-8  # fast convergence: no variable moves by more than this fraction of its size,
STILL_ULPS = 32  # or by more than rounding,
STILL_RUN = 3  # in this many trials
SLOW = 1e-5  # slow convergence: the root mean square of those fractions is below this,
GAIN = 1e-8  # and as many steps again would add less than this to the fall in f;
CRAWL = 1e-7  # or it is below this, whatever they gain, as after a warm start;
TAIL = 1e-18  # or x moves outward, towards an infimum at infinity, and gains less than this,
SLOW_RUN = 10  # in this many iterations
NEARBY = 1e-3  # an iterate this near, relative to the variables' sizes, is as good an answer
EASY = 30  # iterations, after which steps at the level of rounding may be hiding a valley
SETTLED = STILL_RUN * SLOW_RUN  # the evidence that either run adds up to


class Motion(NamedTuple):
    """Sums over a step's components, each as a fraction of its variable's size."""

    squares: Array
    moving: Array  # how many are not zero
    outward: Array  # positive away from the origin


def motion_terms(x: Vector, trial_x: Vector, fractions: Vector) -> list[Vector]:
    """The terms of `Motion`, for the one reduction of the pass."""
    outward = fractions.where(abs(trial_x) > abs(x), -fractions)
    return [fractions * fractions, (fractions > 0).indicator(x), outward]


def init(point: Point, infinity: Array) -> Stop:
    no = jnp.array(False)
    return Stop(
        jnp.zeros((), jnp.int32), infinity, point, infinity, no, point.x.full(False, bool), no
    )


def leave(state: State, x: Vector) -> State:
    """Before leaving an iterate for x: keep it, if it meets the tolerance."""
    if state.stop is None:
        return state
    kept = state.stop.fallback, state.stop.fallback_optimality
    point, optimality = select(_is_met(state), (state.point, state.optimality), kept)
    moved = state.stop.moved | x.map(jnp.not_equal, state.x)
    return state.replace(
        stop=state.stop._replace(fallback=point, fallback_optimality=optimality, moved=moved)
    )


def weigh(stop: Stop, old: State, trial: Trial, motion: Motion, accept: Array, eps: float) -> Stop:
    """Add a trial from the state `old` to the evidence that x has settled."""
    first_f = jnp.where(jnp.isfinite(stop.first_f), stop.first_f, trial.f)
    fall, gain, stepped = first_f - trial.f, -trial.predicted, accept & ~old.restarting
    # A rejected trial counts if it overshoots, or is too short to move x at all.
    bracketed = trial.finite & ~old.restarting & (trial.achieved >= 0)
    tiny = trial.stride <= max(STILL, STILL_ULPS * eps)
    still = tiny & (stepped | bracketed)

    mean_square = divide(motion.squares, motion.moving)
    slow = (mean_square <= SLOW**2) & (gain * old.nit.astype(gain.dtype) <= GAIN * fall)
    slow |= (mean_square <= CRAWL**2) | ((motion.outward > 0) & (gain <= negligible(fall, eps)))

    # A longer trial that slopes down, and yet raises f, casts doubt on the gradient.
    against = ~tiny & (trial.achieved < 0) & (trial.f > old.f)
    evidence = jnp.where(
        stepped | against, jnp.where(stepped & slow, stop.evidence + STILL_RUN, 0), stop.evidence
    )
    evidence = jnp.where(still, stop.evidence + SLOW_RUN, evidence)
    return stop._replace(evidence=jnp.minimum(evidence, SETTLED), first_f=first_f)


def negligible(fall: Array, eps: float) -> Array:
    """A gain that is not worth another step, after this fall in f."""
    return max(TAIL, eps**2) * fall


def has_settled(state: State, optimality: Array) -> Array:
    """Whether the variables that have this optimality need no more steps."""
    met = optimality <= state.limits.tol
    return (
        met if state.stop is None else (optimality == 0) | (met & (state.stop.evidence >= SETTLED))
    )


def has_converged(state: State, eps: float) -> Array:
    """Whether the solve may succeed without an audit. A long one in float32 may not."""
    settled = has_settled(state, state.optimality)
    if state.stop is None or STILL_ULPS * eps <= STILL:
        return settled
    return settled & ((state.nit <= EASY) | (state.optimality == 0))


def fall_back(state: State) -> State:
    """A solve that met the tolerance, and failed while it improved on that, still succeeds."""
    if (stop := state.stop) is None:
        return state
    failed = state.ended_as(Status.STALLED, Status.MAX_STEPS, Status.MAX_EVALS)
    # One that rounding ended beside such a point may as well return that.
    near = every(abs(stop.fallback.x - state.x) <= state.size * NEARBY)
    earlier = failed | (state.ended_as(Status.WORKING_PRECISION) & near)
    earlier = earlier & ~_is_met(state) & (stop.fallback_optimality <= state.limits.tol)
    cut_short, kept = failed & (earlier | _is_met(state)), (stop.fallback, stop.fallback_optimality)
    point, optimality = select(earlier, kept, (state.point, state.optimality))
    return state.at(point).replace(
        optimality=optimality,
        status=jnp.where(earlier | cut_short, Status.CONVERGED.value, state.status),
        stop=stop._replace(cut_short=stop.cut_short | cut_short),
    )


def _is_met(state: State) -> Array:
    return (state.optimality <= state.limits.tol) & jnp.isfinite(state.f)


def result(state: State) -> Result:
    """The `Result` so far, with `Vector`s for the user's pytrees."""
    tol, cut_short = state.limits.tol, None if state.stop is None else state.stop.cut_short
    # A variable is as near to its bound as the rule that stopped the solve could tell.
    reach = abs(state.gradient).at_most(tol)
    if cut_short is not None:
        reach = reach.where(cut_short, (state.size * STILL).at_least(state.x.ulp() * STILL_ULPS))
    return Result(
        x=state.x,
        fun=state.f,
        grad=state.gradient,
        aux=state.aux,
        success=state.ended_as(Status.CONVERGED, Status.WORKING_PRECISION),
        status=state.status,
        optimality=state.optimality,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        free=~state.box.held(state.x, state.gradient, tol, reach),
        history=None,
        _cut_short=cut_short,
    )
