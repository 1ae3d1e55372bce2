"""The judge of a constrained ending, whichever method has reached it.

A success is a KKT point: feasible, stationary and complementary, at the x that is returned.

By default each condition is a componentwise backward error, which has no units. A row's error is
compared with the sum of the magnitudes of its own terms, and so is each variable's slope. Nothing
of the start or the path enters, so a small answer is never taken for zero. With a `tol`, the errors
are compared with that instead.

The method of multipliers forms neither J nor H. So its rows are judged here by estimated terms,
which do depend on its path (`scales.py`), and its slopes by the bounded solver's stopping rule.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.problem.inputs import DEFAULT_TOL
from jax_sdprp.vector import Vector, divide, every

SHARE, ULPS = 1e-8, 8  # of the terms, that an error may be: the larger of these
CLEAR_ULPS = 100  # and a violation of fewer ulps than this may be rounding


class Evidence(NamedTuple):
    """A point with its multipliers, and the magnitudes that its errors are compared with."""

    box: Box
    limits: Box  # of the rows
    x: Vector
    slope: Vector  # of the Lagrangian: g + Jᵀλ
    slope_terms: Vector  # |g| + |Jᵀ||λ| + |H||x|
    c: Vector
    multipliers: Vector  # λ
    row_terms: Vector  # |J||x| + |c|

    @classmethod
    def of_arrays(cls, box: Array, limits: Array, **arrays: Array) -> "Evidence":
        """The first two have a row of lower bounds, and a row of upper ones."""
        boxes: Any = (Box(Vector([lower]), Vector([upper])) for lower, upper in (box, limits))
        vectors: Any = {name: Vector([array]) for name, array in arrays.items()}
        return cls(*boxes, **vectors)


def share(eps: float) -> float:
    return max(SHARE, ULPS * eps)


def allowed(terms: Vector, eps: float) -> Vector:
    """The largest error that counts as none. It meets 1e-5 too, unless rounding forbids that."""
    return (terms * SHARE).at_most(DEFAULT_TOL).at_least(terms * (ULPS * eps))


def passes(found: Evidence, eps: float, slope_noise: Any = 0, row_noise: Any = 0) -> Array:
    """The default test. A method may add the rounding noise that it has measured at this point."""
    slopes = abs(found.slope).where(found.box.free(found.x, found.slope))
    stationary = every(slopes <= allowed(found.slope_terms, eps) + slope_noise)
    rows = found.limits, found.c, found.multipliers, found.row_terms
    return stationary & rows_pass(*rows, eps, row_noise)


def rows_pass(
    limits: Box, c: Vector, multipliers: Vector, terms: Vector, eps: float, noise: Any = 0
) -> Array:
    """Feasibility and complementarity, by the default test."""
    return every(row_errors(limits, c, multipliers) <= allowed(terms, eps) + noise)


def meets(found: Evidence, tol: Any) -> Array:
    """The test for an explicit `tol`."""
    stationary = every(found.box.residual(found.x, found.slope) <= tol)
    return stationary & rows_meet(found.limits, found.c, found.multipliers, tol)


def rows_meet(limits: Box, c: Vector, multipliers: Vector, tol: Any) -> Array:
    """For an inequality, `tol` also holds for its error times its multiplier."""
    weights = abs(multipliers).where(limits.width() + c.full(0) > 0).at_least(1)
    return every(row_errors(limits, c, multipliers) * weights <= tol)


def row_errors(limits: Box, c: Vector, multipliers: Vector) -> Vector:
    """Each row's violation; or, if it has a multiplier, its distance from that sign's limit."""
    limit = (limits.upper + c.full(0)).where(multipliers > 0, limits.lower)
    return abs(c - limit.where(abs(multipliers) > 0, limits.project(c)))


def is_least_violation(
    box: Array,
    limits: Array,
    *,
    x: Array,
    slope: Array,
    slope_terms: Array,
    curvature: Array,
    c: Array,
    weights: Array,
    row_terms: Array,
    eps: float,
) -> Array:
    """Whether the weighted violation is positive, and no move within the box lowers it.

    For convex rows that is Farkas's certificate that no point meets them.
    """
    excess, flat = c - jnp.clip(c, *limits), share(eps)
    violation = weights @ excess
    room = jnp.abs(jnp.where(slope < 0, box[1], box[0]) - x)
    room = jnp.minimum(room, divide(jnp.abs(slope), curvature, jnp.inf))
    gains = jnp.where(jnp.abs(slope) <= flat * slope_terms, 0, jnp.abs(slope) * room)
    # The weights of rows that are met come of the barrier, and must not matter.
    slack_share = jnp.abs(weights) @ jnp.where(weights * excess > 0, 0, row_terms)
    is_clear = violation > CLEAR_ULPS * eps * (jnp.abs(weights) @ row_terms)
    return is_clear & (jnp.sum(gains) + slack_share <= violation / 10)
