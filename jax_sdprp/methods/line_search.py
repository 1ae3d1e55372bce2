"""A Wolfe line search on the projected path φ(t) = f(clip(x + t·d)), one trial at a time.

It follows Nocedal and Wright's Algorithms 3.5 and 3.6: extrapolate until a step is too long, then
narrow the bracket by cubic interpolation. `accepts` judges a trial. After that, `rejected` gives
the next step size, or `accepted` starts the next search.

Directions arrive scaled so that t = 1 is the natural step. Slopes then have the units of f, and
overflow only where f does.

Projection is a trap if f is singular on a bound, as x - log x is at 0: a variable that lands there
has to climb out through many orders of magnitude. So when a trial meets such a bound, or is not
finite, the search leaves the path for the straight line to that trial, clear of the bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.base import Trial
from jax_sdprp.methods.rounding import Rounding
from jax_sdprp.vector import divide, select

ARMIJO = 1e-4  # the usual c₁
APPROXIMATE_WOLFE = 0.8  # Hager and Zhang's 1 - 2δ with δ = 0.1
WAIVE_AFTER = 8  # trials after which Armijo's test alone will do: the minimum may lie on a kink
MAX_TRIALS = 30
MIN_GROWTH, MAX_GROWTH = 1.1, 100.0  # of an extrapolated step size; chosen on CUTEst, as was
MARGIN = 0.02  # this share of the bracket, by which an interpolated one stays clear of its ends
SINGULAR = 10.0  # bounds that push back this many times harder than the step gains are singular
BEFORE_SINGULAR = 0.75  # how far along the line to such a trial the next one goes
BEFORE_EDGE = 0.1  # and how far after that, while the far end is not finite
TINY_POWER = 0.6  # a step of eps to this power cannot change a smooth f by more than its slope says
SHORT_STEP = 1e-2  # nor can a relative step this short, unless the slope is wrong
MAX_BIGGS = 10.0  # the most that values of f may change the curvature that the gradients show


class Wolfe(NamedTuple):
    """c₂ of the curvature condition: how steep the path may be, relative to its first slope."""

    downhill: Array | float
    uphill: float | None  # None for the weak condition
    growth: Array | float = MAX_GROWTH  # the most, from a trial that is still too steep to the next


class Sample(NamedTuple):
    t: Array
    f: Array  # φ(t); infinite at a singular bound
    slope: Array  # φ′(t)


class Search(NamedTuple):
    short: Sample  # the longest step known to be too short; t = 0 at first
    long: Sample  # the shortest step known to be too long; t = 0 until there is one
    trials: Array  # rejected so far
    rounding: Rounding


class Verdict(NamedTuple):
    """What one trial showed."""

    sample: Sample
    start_f: Array  # φ(0)
    start_slope: Array  # g·Δ
    decreased: Array  # whether f fell enough
    moved: Array  # whether the step was long enough to change anything
    singular: Array  # whether the search leaves the path for the line to this trial
    slack: Array  # the change in f that rounding may explain
    noise: Array  # `Rounding.noise`, with this trial's
    growth: Array  # the largest factor by which the search may extrapolate from it


def begin(f: Array, rounding: Rounding) -> Search:
    origin = Sample(jnp.zeros_like(f), f, jnp.zeros_like(f))
    return Search(origin, origin, jnp.zeros((), jnp.int32), rounding)


def init(dtype: Any) -> Search:
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    return begin(zero, Rounding(infinity, infinity, zero))


def accepts(
    search: Search, t: Array, f: Array, trial: Trial, wolfe: Wolfe, eps: float
) -> tuple[Array, Verdict]:
    """Whether to accept the trial at step size t, from a point with value f."""
    slope, change, waived = trial.start_slope, trial.f - f, search.trials >= WAIVE_AFTER
    noise = jnp.maximum(search.rounding.noise, _noise_shown(search, t, f, trial, eps))
    best = jnp.minimum(search.rounding.best, f)
    slack = Rounding(search.rounding.first, best, noise).slack(eps)

    # Sufficient decrease (eq. 3.6a). A fall within rounding proves nothing, so then the slope
    # decides, by the approximate Wolfe condition of Hager and Zhang (2005).
    armijo = (change <= ARMIJO * slope) & ((jnp.abs(change) > slack) | waived)
    approximate = (trial.f <= best + slack) & (trial.end_slope <= -APPROXIMATE_WOLFE * slope)

    # The curvature condition: weak (eq. 3.6b) or strong (eq. 3.7b).
    curvature = wolfe.downhill * slope <= trial.path_slope
    if wolfe.uphill is not None:
        curvature &= trial.path_slope <= -wolfe.uphill * slope

    # A singular bound counts as infinitely high. Before one the path need not level out.
    before_singular = search.long.f == jnp.inf
    repelled = trial.end_slope - trial.path_slope > -SINGULAR * slope
    singular = ~before_singular & (slope < 0) & (~trial.finite | repelled)
    usable = trial.finite & ~singular

    decreased = usable & (slope < 0) & (armijo | approximate)
    accept = decreased & (curvature | before_singular | waived)
    sample = Sample(
        t, jnp.where(usable, trial.f, jnp.inf), jnp.where(usable, divide(trial.path_slope, t), 0)
    )
    moved = ~trial.finite | (slope != 0) | (trial.end_slope != 0) | (change != 0)
    growth = jnp.where(moved, wolfe.growth, jnp.full_like(f, MAX_GROWTH))
    return accept, Verdict(sample, f, slope, decreased, moved, singular, slack, noise, growth)


def _noise_shown(search: Search, t: Array, f: Array, trial: Trial, eps: float) -> Array:
    """A change in f that the slopes do not explain, and that does not shrink with the step.

    The change that a wrong gradient leaves unexplained does shrink.
    """
    change = jnp.where(trial.finite, jnp.abs(trial.f - f), 0)
    unexplained = change > 4 * jnp.maximum(abs(trial.start_slope), abs(trial.end_slope))
    persists = change * search.long.t > 4 * t * jnp.abs(search.long.f - f)
    short = (trial.typical_step <= eps**TINY_POWER) | (
        (trial.relative_step <= SHORT_STEP) & persists
    )
    noisy = trial.finite & short & unexplained & (trial.end_slope != 0)
    return jnp.where(noisy, change, 0)


def accepted(search: Search, verdict: Verdict, f: Array, restart: Array) -> Search:
    """The search that follows an accepted trial with value f."""
    noise = jnp.where(restart, search.rounding.noise, verdict.noise)
    return begin(f, search.rounding._replace(noise=noise).after_step(verdict.start_f, f))


def rejected(search: Search, verdict: Verdict) -> tuple[Array, Search, Array]:
    """The next step size, the search with this trial in it, and whether it has failed."""
    sample, trials = verdict.sample, search.trials + 1

    # The short end so far. On a new line that is the origin, whose slope is the trial's g·Δ / t.
    last = select(verdict.singular, begin(verdict.start_f, search.rounding).short, search.short)
    at_origin = (last.t == 0) & (verdict.start_slope < 0)
    last = last._replace(
        slope=jnp.where(at_origin, divide(verdict.start_slope, sample.t), last.slope)
    )

    # The trial becomes one end of the bracket.
    too_short = verdict.decreased & (sample.slope < 0) & (sample.f <= last.f + verdict.slack)
    short = select(too_short, sample, last)
    long = select(too_short | ~verdict.moved, search.long, sample)
    bracketed = long.t > 0

    left, right = select(bracketed, (short, long), (last, sample))
    width, fraction = right.t - left.t, _minimiser(left, right, verdict.slack)

    # Without a bracket, extrapolate.
    beyond = jnp.where(verdict.moved & (fraction > 1), left.t + width * fraction, jnp.inf)
    beyond = jnp.clip(beyond, MIN_GROWTH * sample.t, verdict.growth * sample.t)

    # With one, interpolate. If trial after trial is too long, f is far from a cubic, so shrink ever
    # faster. Without that, a float32 solve whose f is rounding noise stalls ten times as often.
    # Once the curvature condition is waived, go back to the step that decreased f.
    all_too_long = (short.t == 0) & (trials > 1)
    ceiling = jnp.exp2(-search.trials.astype(width.dtype))
    fraction = jnp.where(all_too_long, jnp.minimum(fraction, ceiling), fraction)
    fraction = jnp.where(verdict.singular, BEFORE_SINGULAR, fraction)
    inside = left.t + width * jnp.clip(fraction, MARGIN, 1 - MARGIN)
    inside = jnp.where((trials >= WAIVE_AFTER) & (short.t > 0), short.t, inside)

    overflows = ~bracketed & ~jnp.isfinite(MAX_GROWTH * sample.t)
    failed = (trials >= MAX_TRIALS) | (bracketed & ~verdict.moved) | overflows
    rounding = search.rounding._replace(noise=verdict.noise)
    return jnp.where(bracketed, inside, beyond), Search(short, long, trials, rounding), failed


def _minimiser(left: Sample, right: Sample, slack: Array) -> Array:
    """Where the path is least, as a fraction of the way from left to right."""
    width = right.t - left.t
    finite = jnp.isfinite(right.f)
    rise = jnp.where(finite, right.f - left.f, 0)
    # The two slopes and the rise over an interval of 1, scaled so that no square overflows.
    scale = divide(1, jnp.abs(rise) + width * (jnp.abs(left.slope) + jnp.abs(right.slope)))
    a, b, r = left.slope * width * scale, right.slope * width * scale, rise * scale

    secant = divide(-a, b - a, 0.5)
    quadratic = divide(-a, 2 * (r - a), 0.5)  # eq. 3.58
    d1 = a + b - 3 * r  # eq. 3.59
    d2 = jnp.sqrt(jnp.maximum(d1**2 - a * b, 0))
    cubic = jnp.where(d2 > 0, divide(d2 + d1 - a, b - a + 2 * d2, secant), secant)
    # After a rise the cubic tends to stay too far out: Moré and Thuente average it as here.
    cubic = jnp.where((r > 0) & (cubic > quadratic), (cubic + quadratic) / 2, cubic)

    # Values within rounding of each other say nothing, so then only the slopes speak.
    fraction = jnp.where(jnp.abs(rise) > 10 * slack, cubic, secant)
    return jnp.where(finite & jnp.isfinite(fraction), fraction, BEFORE_EDGE)


def biggs_factor(trial: Trial, verdict: Verdict) -> Array:
    """The curvature at the end of a step over its mean, by the cubic through both ends.

    That is 1 + 3·(2·(f - f⁺) + (g + g⁺)·s) / (s·y) (Biggs, 1971), and 1 on a quadratic.
    """
    fall, start, end = verdict.start_f - trial.f, trial.start_slope, trial.end_slope
    excess = divide(2 * fall + end + start, end - start)
    above_noise = (fall > 1e3 * verdict.slack) & (trial.relative_step > SHORT_STEP**2)
    return jnp.where(above_noise, jnp.clip(1 + 3 * excess, 1 / MAX_BIGGS, MAX_BIGGS), 1)
