"""Judge the answers to a family's cases by how far a Newton polish lowers f from each.

Only f is judged, and only downhill from the answer. So any point of a set of minimisers is right,
as is any local minimum, and a point whose f has reached an infimum that lies at infinity.

The gap is measured in the member's `f_unit`, the rise in f at one standard error from the
minimiser, so it has no units. The precision may not resolve that much. Its resolution is the range
of the posed f, computed in that precision, over neighbours of the polished point.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.problems.cases import Cases, Posed, cast
from benchmarks.problems.newton import polish
from benchmarks.problems.random_qps import lane, stack

WRONG_GAP = 1e-4  # x is a hundredth of a standard error from the minimiser
WRONG_RESOLUTIONS = 10
CONFIRMED_GAP = 1e-6  # a thousandth of a standard error
NEIGHBOURS = 16
NEIGHBOUR_ULPS = 2  # the most by which a neighbour differs, in each variable


class Answers(NamedTuple):
    x: np.ndarray
    success: np.ndarray
    nfev: np.ndarray


class Verdicts(NamedTuple):
    """An entry for each case. A gap between the two thresholds counts against neither claim."""

    wrong_success: np.ndarray
    false_failure: np.ndarray
    success: np.ndarray
    nfev: np.ndarray
    gap: np.ndarray
    resolution: np.ndarray


@functools.partial(jax.jit, static_argnums=0)
def _values(objective: Posed, points: jax.Array, args: Any) -> jax.Array:
    """f at several points for each case."""
    return jax.vmap(jax.vmap(objective, (0, None, None)))(points, *args)


def _resolution(cases: Cases, z: np.ndarray) -> np.ndarray:
    """How much rounding, of z and within f, moves the posed f near z."""
    z = z.astype(cases.x0.dtype)[:, None]
    shape = NEIGHBOURS, z.shape[-1]
    ulps = np.random.default_rng(0).integers(-NEIGHBOUR_ULPS, NEIGHBOUR_ULPS + 1, shape)
    points = z + ulps.astype(z.dtype) * np.spacing(z)
    points = np.clip(points, cases.lower[:, None], cases.upper[:, None])
    with jax.enable_x64(z.dtype == np.float64):
        values = np.asarray(_values(cases.objective, points, cases.args))
    return np.ptp(values, axis=1) + np.spacing(np.abs(values).max(axis=1))


def judge(cases: Cases, x: Any, success: Any, nfev: Any) -> Verdicts:
    """Judge any solver's answers. A point outside the box, or with no finite f, is wrong."""
    x, success = np.asarray(x, float), np.asarray(success, bool)
    inside = ((cases.lower <= x) & (x <= cases.upper) & np.isfinite(x)).all(axis=1)
    change, data = cast(cases.args, float)
    points = np.where(inside[:, None], x, cases.x0), cases.lower, cases.upper
    arrays = *map(change.plain, points), cases.size, data
    polished = stack([polish(cases.objective.plain, *lane(arrays, i)) for i in range(len(x))])

    gap = np.where(inside & np.isfinite(polished.gain), polished.gain / cases.f_unit, np.inf)
    with np.errstate(invalid="ignore"):
        resolution = _resolution(cases, change.posed(polished.x)) / change.f_factor / cases.f_unit
    resolution = np.where(np.isfinite(resolution), resolution, 0)
    wrong = gap > WRONG_GAP + WRONG_RESOLUTIONS * resolution
    confirmed = polished.converged & (gap <= CONFIRMED_GAP + resolution)
    verdicts = success & wrong, ~success & confirmed
    return Verdicts(*verdicts, success, np.asarray(nfev), gap, resolution)
