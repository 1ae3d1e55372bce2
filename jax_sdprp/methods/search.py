"""A line search along the projected path clip(x + t·d), one trial at a time.

Directions arrive scaled so that the first trial is t = 1. Slopes then have the units of f, and
overflow only where f does.

Projection is a trap if f is singular on a bound, as x - log x is at 0: a variable that lands there
has to climb out through many orders of magnitude. Such a bound is a wall. When a trial meets one,
or is not finite, the search leaves the path for the chord to that trial, clear of the bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.methods.base import Verdict
from jax_sdprp.vector import divide, reduce, select

ARMIJO = 1e-4  # the usual fraction of the predicted decrease that a trial must achieve
APPROXIMATE_WOLFE = 0.8  # Hager and Zhang's 1 - 2δ with δ = 0.1
WAIVE_AFTER = 8  # trials after which any decrease will do: the minimum may lie on a kink
MAX_TRIALS = 30
MAX_GROWTH = 100.0  # these three limit each new length; chosen on the CUTEst benchmark
MIN_GROWTH = 1.1
MARGIN = 0.02
WALL = 10.0  # bounds that push back this many times harder than the step gains are a wall
BEFORE_WALL = 0.75  # how far along the chord to a wall the next trial goes
BEFORE_EDGE = 0.1  # and how far after that, while the far end is not finite
TINY_STEP_ULPS = 64  # a step this short cannot change a smooth f by more than its slope says
MAX_NOISE_ULPS = 1e3  # no rise in f larger than this is put down to rounding


class Wolfe(NamedTuple):
    """How steep the path may still be at an accepted trial, as fractions of its first slope."""

    downhill: float
    uphill: float


class Sample(NamedTuple):
    """The path at one length."""

    t: Array
    f: Array
    slope: Array


class Rounding(NamedTuple):
    """What is known about the rounding error in f. It outlives each search."""

    first: Array  # f at the start
    best: Array  # the least f accepted
    noise: Array  # the largest change in f that a tiny step has caused


class Search(NamedTuple):
    short: Sample  # the longest length known to be too short; t = 0 at first
    long: Sample  # the shortest length known to be too long; t = 0 until there is one
    trials: Array
    rounding: Rounding


class Notes(NamedTuple):
    """What one trial showed."""

    sample: Sample
    predicted: Array  # g·Δ
    decreased: Array
    moved: Array
    wall: Array  # whether the search moves to the chord to this trial
    origin: Array  # f at t = 0
    slack: Array
    noise: Array


def begin(f: Array, rounding: Rounding) -> Search:
    origin = Sample(jnp.zeros_like(f), f, jnp.zeros_like(f))
    return Search(origin, origin, jnp.zeros((), jnp.int32), rounding)


def blank(dtype: Any) -> Search:
    infinity = jnp.full((), jnp.inf, dtype)
    return begin(jnp.zeros((), dtype), Rounding(infinity, infinity, jnp.zeros((), dtype)))


def resolution(f: Array, eps: float) -> Array:
    """The change in f that rounding is assumed to hide: 24 ulps in float32, 1,350 in float64."""
    return eps**0.8 * jnp.abs(f)


def judge(
    search: Search, t: Array, point: Point, trial: Point, box: Box, wolfe: Wolfe, eps: float
) -> Verdict:
    """Whether to accept the trial at length t."""
    # Slopes use the step actually taken, so a component that rounding holds still counts for
    # nothing. A gradient that is not finite makes `achieved` not finite.
    step = trial.x - point.x
    along = trial.g * step
    predicted, achieved, ahead, sensitivity, stride = reduce(
        t.dtype,
        [
            point.g * step,
            along,
            along.where(box.holds(trial.x)),
            abs(point.g * point.x).where(abs(step) > 0),
            abs(step).where(abs(step) > abs(point.x).map(jnp.maximum, 1) * eps**0.5),
        ],
    )
    finite = jnp.isfinite(trial.f) & jnp.isfinite(achieved) & jnp.isfinite(predicted)

    first, best, noise = search.rounding
    change, explained = jnp.abs(trial.f - point.f), jnp.maximum(abs(predicted), abs(achieved))
    rounded = finite & (explained <= TINY_STEP_ULPS * eps * sensitivity) & (change > 10 * explained)
    noise = jnp.maximum(noise, jnp.where(rounded, change, 0))
    best = jnp.minimum(best, point.f)
    # The cap keeps every iterate below the start, even if a jump in f was taken for noise.
    cap = MAX_NOISE_ULPS * eps * (jnp.abs(best) + (first - best))
    slack = jnp.maximum(resolution(best, eps), jnp.minimum(4 * noise, cap))

    armijo = trial.f - point.f <= ARMIJO * predicted
    hidden = (trial.f <= best + slack) & (achieved <= -APPROXIMATE_WOLFE * predicted)
    decreased = finite & (predicted < 0) & (armijo | hidden)
    level = (wolfe.downhill * predicted <= ahead) & (ahead <= -wolfe.uphill * predicted)
    moved = ~finite | (explained > 0) | (change > 0)

    # A wall counts as infinitely high. Beside one the path need not level out, so any fall will do.
    hemmed_in = search.long.f == jnp.inf
    repelled = ~finite | (achieved - ahead > -WALL * predicted)
    wall = ~hemmed_in & (predicted < 0) & repelled
    usable = finite & ~wall
    sample = Sample(t, jnp.where(usable, trial.f, jnp.inf), jnp.where(usable, divide(ahead, t), 0))
    decreased = decreased & usable
    accept = decreased & (level | hemmed_in | (search.trials >= WAIVE_AFTER))
    notes = Notes(sample, predicted, decreased, moved, wall, point.f, slack, noise)
    return Verdict(accept, finite, stride > 0, notes)


def accepted(search: Search, notes: Notes, old: Point, new: Point, fresh: Array) -> Search:
    """The search that follows an accepted trial."""
    first, best, noise = search.rounding
    first = jnp.where(jnp.isfinite(first), first, new.f)
    # Noise seen at a much larger f says nothing about the noise here.
    noise = jnp.where(old.f - new.f > 100 * notes.noise, 0, jnp.where(fresh, noise, notes.noise))
    return begin(new.f, Rounding(first, jnp.minimum(best, new.f), noise))


def rejected(search: Search, notes: Notes) -> tuple[Array, Search, Array]:
    """The next length, the narrowed search, and whether it has failed."""
    sample, trials = notes.sample, search.trials + 1
    last = select(notes.wall, begin(notes.origin, search.rounding).short, search.short)
    chord = jnp.where(notes.predicted < 0, divide(notes.predicted, sample.t), last.slope)
    last = last._replace(slope=jnp.where(last.t > 0, last.slope, chord))
    too_short = notes.decreased & (sample.slope < 0) & (sample.f <= last.f + notes.slack)
    short = select(too_short, sample, last)
    long = select(too_short | ~notes.moved, search.long, sample)
    bracketed = long.t > 0

    left, right = select(bracketed, (short, long), (last, sample))
    width = right.t - left.t
    fraction = _minimiser(left, right, notes.slack)
    # If trial after trial is too long, f is far from a cubic. So shrink ever faster.
    hurried = bracketed & (short.t == 0) & (trials > 1)
    ceiling = jnp.exp2(-search.trials.astype(width.dtype))
    fraction = jnp.where(hurried, jnp.minimum(fraction, ceiling), fraction)
    fraction = jnp.where(notes.wall, BEFORE_WALL, fraction)
    inside = left.t + width * jnp.clip(fraction, MARGIN, 1 - MARGIN)
    inside = jnp.where((trials >= WAIVE_AFTER) & (short.t > 0), short.t, inside)
    beyond = jnp.where(notes.moved & (fraction > 1), left.t + width * fraction, jnp.inf)
    beyond = jnp.clip(beyond, MIN_GROWTH * sample.t, MAX_GROWTH * sample.t)

    length = jnp.where(bracketed, inside, beyond)
    failed = (trials >= MAX_TRIALS) | (bracketed & ~notes.moved) | ~jnp.isfinite(length)
    rounding = search.rounding._replace(noise=notes.noise)
    return length, Search(short, long, trials, rounding), failed


def _minimiser(left: Sample, right: Sample, slack: Array) -> Array:
    """Where the path is least, as a fraction of the way from left to right."""
    width = right.t - left.t
    finite = jnp.isfinite(right.f)
    rise = jnp.where(finite, right.f - left.f, 0)
    scale = divide(1, jnp.abs(rise) + width * (jnp.abs(left.slope) + jnp.abs(right.slope)))
    a, b, r = left.slope * width * scale, right.slope * width * scale, rise * scale

    secant = divide(-a, b - a, 0.5)
    quadratic = divide(-a, 2 * (r - a), 0.5)
    theta = a + b - 3 * r  # the cubic's minimiser: Nocedal and Wright, eq. 3.59
    gamma = jnp.sqrt(jnp.maximum(theta**2 - a * b, 0))
    cubic = jnp.where(gamma > 0, divide(gamma + theta - a, b - a + 2 * gamma, secant), secant)
    # After a rise the cubic tends to stay too far out: Moré and Thuente average it as here.
    cubic = jnp.where((r > 0) & (cubic > quadratic), (cubic + quadratic) / 2, cubic)

    # Values within rounding of each other say nothing, so then only the slopes speak.
    fraction = jnp.where(jnp.abs(rise) > 10 * slack, cubic, secant)
    return jnp.where(finite & jnp.isfinite(fraction), fraction, BEFORE_EDGE)
