"""The judge of a constrained ending, whichever method has reached it.

A success is a KKT point: feasible, stationary and complementary, at the x that is returned.

By default each condition is a componentwise backward error, which has no units. A row's error is
compared with the sum of the magnitudes of its own terms, and so is each variable's slope. So a
small answer is never taken for zero. With a `tol`, the errors are compared with that instead.

The interior-point method has J and H. The method of multipliers samples them at the same point, and
may leave larger slopes: see `evidence.py`. Only for a variable that tends to 0 does its past give a
size, and only as far as the point bears that out: see `sizes.py`.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.problem.inputs import DEFAULT_TOL
from jax_sdprp.vector import Vector, divide, every, reduce

SHARE, ULPS = 1e-8, 8  # of the terms, that an error may be: the larger of these
FIRST_ORDER_SHARE, FIRST_ORDER_POWER = 1e-5, 0.4  # see `first_order_share`
CLEAR_ULPS = 100  # a violation of fewer ulps than this may be rounding
MOST_PULL = 1e3  # see `slope_terms`
GAP_SHARE = 1e-3  # see `is_adrift`
ROUNDED_SHARE = 1e-2  # see `rests_on_rounding`
ORDINARY = 100.0  # times its first size: a variable's distance at which a conflict would still show
STILL_FALLING = 1e-3  # of the fall so far, that doubling x must gain


class Evidence(NamedTuple):
    """A point with its multipliers, and the magnitudes that its errors are compared with."""

    box: Box
    limits: Box  # of the rows
    x: Vector
    slope: Vector  # of the Lagrangian: g + Jᵀλ
    slope_terms: Vector  # |g| + |Jᵀ||λ| + |H||x|
    pulls: Vector  # |Jᵀ||λ| alone
    c: Vector
    multipliers: Vector  # λ
    row_terms: Vector  # |J||x| + |c|

    @classmethod
    def of_arrays(cls, box: Array, limits: Array, **arrays: Array) -> "Evidence":
        """The first two have a row of lower bounds, and a row of upper ones."""
        boxes: Any = (Box(Vector([lower]), Vector([upper])) for lower, upper in (box, limits))
        vectors: Any = {name: Vector([array]) for name, array in arrays.items()}
        return cls(*boxes, **vectors)


def slope_terms(x: Vector, g: Vector, pulls: Vector, bend: Vector, dtype: Any) -> Vector:
    """The sum of |g|, of `pulls`, which is |Jᵀ||λ|, and of `bend`, which is |H||x|.

    Redundant rows may have huge multipliers that cancel. Those would excuse any slope, so over the
    whole of x the pulls count only up to a multiple of the rest.
    """
    own = abs(g) + bend
    rest, pulled = reduce(dtype, [own * abs(x), pulls * abs(x)])
    return own + pulls * jnp.where(rest > 0, jnp.minimum(divide(MOST_PULL * rest, pulled, 1), 1), 1)


def share(eps: float) -> float:
    return max(SHARE, ULPS * eps)


def first_order_share(eps: float) -> float:
    """The share of its terms that a slope may keep, by a method without second derivatives."""
    return max(FIRST_ORDER_SHARE, eps**FIRST_ORDER_POWER)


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


def is_adrift(found: Evidence, g: Vector, bend: Vector, eps: float) -> Array:
    """Whether x is so far out along a level ray that the rows' limits are lost in its rounding.

    Each row may then pass, although they conflict. It shows in the duality gap: their errors are
    worth a share of all that sets the value of f. `bend` is about |H||x|.
    """
    x, c, weights = found.x, found.c, abs(found.multipliers)
    limits = (found.limits.upper + c.full(0)).where(found.multipliers > 0, found.limits.lower)
    errors = row_errors(found.limits, c, found.multipliers).at_least(found.row_terms * eps)
    dtype = jnp.result_type(*c.leaves)
    gap, of_limits = reduce(dtype, [weights * errors, (weights * abs(limits)).where(weights > 0)])
    slope, others = reduce(
        dtype, [g * x, (abs(found.slope).where(~found.box.interior(x)) + bend) * abs(x)]
    )
    return (of_limits > 0) & (gap > GAP_SHARE * (of_limits + jnp.abs(slope) + others))


def rests_on_rounding(found: Evidence, g: Vector, bend: Vector, eps: float) -> Array:
    """Whether the multipliers are so large that the rounding of J could balance the slope of f.

    Rounding makes redundant rows independent. With huge multipliers, any point is then stationary.
    """
    x, dtype = abs(found.x), jnp.result_type(*found.c.leaves)
    rest, pulled = reduce(dtype, [(abs(g) + bend) * x, found.pulls * x])
    return (rest > 0) & (eps * pulled > ROUNDED_SHARE * rest)


def is_least_violation(found: Evidence, curvature: Vector, flat: float, eps: float) -> Array:
    """Whether the violation is positive, and no move within the box lowers it.

    The evidence is of the rows alone, weighted by its multipliers. `curvature` is the diagonal of
    their Hessian, and a slope below the share `flat` of its terms counts as none. For convex rows
    this is Farkas's certificate that no point meets them.
    """
    slope, weights, dtype = abs(found.slope), found.multipliers, jnp.result_type(*found.c.leaves)
    excess = found.c - found.limits.project(found.c)
    newton = slope.map(functools.partial(divide, otherwise=jnp.inf), curvature)
    room = found.box.room(found.x, -found.slope).at_most(newton)
    (gain,) = reduce(dtype, [(slope * room).where(~(slope <= found.slope_terms * flat))])
    # The weights of rows that are met come of a barrier, or of other rows, and must not matter.
    terms = abs(weights) * found.row_terms
    violation, whole, of_slack = reduce(
        dtype, [weights * excess, terms, terms.where(~(weights * excess > 0))]
    )
    return (violation > CLEAR_ULPS * eps * whole) & (gain + of_slack <= violation / 10)


def falls_without_end(fall: Array, x: Vector, g: Vector, eps: float) -> Array:
    """Whether f still falls, far out along the rows. Otherwise it may have an infimum there.

    `fall` is that since a feasible point at an ordinary distance. Along a ray of answers f is
    level but for rounding, so its slope must also be clear of that.
    """
    slope, terms = reduce(fall.dtype, [g * x, abs(g * x)])
    return (fall > 0) & (-slope > jnp.maximum(STILL_FALLING * fall, eps**0.5 * terms))
