"""Whether finite differences have smoothed over a kink, and whether x is a minimum all the same.

To a fit, kinks are noise, and the slopes within that noise count as zero. So a solve can end
above its minimum. A closer look tells them apart: as h shrinks, the second difference
f(x - h) - 2f(x) + f(x + h) falls as h² where f is smooth, as h at a kink, and not at all for noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_sdprp.interop.scipy.arguments import Region
from jax_sdprp.interop.scipy.calls import Calls
from jax_sdprp.interop.scipy.intervals import LEAST_ULPS

BAND = 3.0  # at a kink, the second difference over h varies by 2, with the kink's place on the grid
RUN = 8  # halvings within that band make a kink; curvature that gives way to noise lasts for 5
STUCK = 4  # halvings over which a kink's second difference falls by 8 or more, and noise's does not
MOST_HALVINGS = 52  # the bits of a float64
ROUNDING_ULPS = 64  # of f: a smaller second difference may be rounding
# A kink is examined from so many times the error in its place, which leaves f within about 1e-10.
REACH = 2.0**14
SAME = 1e-3  # of a second difference: a change in f that counts as none; 16 times 1 / REACH
ASIDE = 100.0  # reaches, by which the other variables move to show whether a kink moves with them


class Kink(NamedTuple):
    place: float
    reach: float
    bend: float  # the second difference over that reach


def find(values: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> Kink | None:
    """A kink between low and high, by keeping the half that has the largest second difference."""
    points = np.linspace(low, high, 3)
    heights, kink = values(points), None
    jumps: list[float] = []  # in the slope: each second difference over its h
    for _ in range(MOST_HALVINGS):
        h, between = (points[2] - points[0]) / 4, (points[:-1] + points[1:]) / 2
        if h < LEAST_ULPS * np.spacing(abs(points).max()):
            break
        points, heights = (
            np.insert(points, [1, 2], between),
            np.insert(heights, [1, 2], values(between)),
        )
        bends = np.diff(heights, 2)
        best = int(np.argmax(bends))
        points, heights = points[best : best + 3], heights[best : best + 3]
        if not bends[best] > ROUNDING_ULPS * np.spacing(abs(heights).max()):
            break
        if np.ptp(bends) <= SAME * bends[best]:  # f is a parabola here
            break
        jumps.append(bends[best] / h)
        run = jumps[-RUN - 1 :]
        if len(run) > RUN and max(run) <= BAND * min(run):
            kink = Kink(points[1], REACH * h, REACH * h * min(run))
        elif jumps[-1] > BAND * min(jumps[-STUCK - 1 :]):
            break
    # The second difference of x·log x also falls as h, but only at the end of the interval.
    return kink if low < points[0] and points[2] < high else None


def is_minimum(
    calls: Calls, region: Region, x: np.ndarray, f: float, kinks: dict[int, Kink], steps: np.ndarray
) -> bool:
    """Whether f rises on both sides of each kink, and each kink belongs to one variable.

    A kink that lies across the axes can hide a way down along itself. It shows by moving when the
    other variables do.
    """
    _, lower, upper = region
    steps = steps.copy()
    for i, kink in kinks.items():
        steps[i] = ASIDE * kink.reach
    steps *= np.random.default_rng(0).uniform(1, 2, x.size)  # so that the moves do not cancel
    aside = region.ahead(x, steps)
    for i, kink in kinks.items():
        ends = np.clip(x[i] + kink.reach * np.array([-1, 1]), lower[i], upper[i])
        rises = calls.values(x, i, ends) - f
        *sides, centre = calls.values(aside, i, np.append(ends, x[i]))
        shifts = np.array(sides) - centre - rises
        if not (np.maximum(-rises, abs(shifts)) <= SAME * kink.bend).all():
            return False
    return True
