"""Whether the rows are met, and whether they never will be."""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import judge
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.scales import Scales, sizes
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import Vector, divide, reduce

FLAT_POWER = 0.4  # the violation is stationary if its scaled slope is below eps to this power


def is_met(rule: Rule, rows: Rows, state: State, scales: Scales, multipliers: Vector) -> Array:
    """Feasibility and complementarity, as the judge has them."""
    c = state.aux.c
    if rule.must_settle:  # else there is a `tol`, or the 1e-5 of `PaperSDPRP`
        return judge.rows_pass(rows.limits, c, multipliers, scales.terms + abs(c), rule.eps)
    return judge.rows_meet(rows.limits, c, multipliers, state.limits.tol)


def is_infeasible(
    rule: Rule, rows: Rows, state: State, scales: Scales, r: Vector, multipliers: Vector
) -> Array:
    """Whether the violation μ·r, with the multipliers for weights, is positive and stationary.

    For convex rows that is Farkas's certificate: no point in the box makes it zero.
    """
    x, c, dtype = state.x, state.aux.c, state.f.dtype
    (largest,) = reduce(dtype, peaks=[abs(multipliers) * scales.rows])
    weights = multipliers * divide(1, largest)
    g = rows.pull_back(x, weights)
    (violation,) = reduce(dtype, [weights * r])
    (slope,) = reduce(dtype, [abs(g) * sizes(state).at_most(state.box.room(x, -g))])
    # A violation that is itself tiny must be flatter still, or rounding would pass for a conflict.
    flat = slope < jnp.minimum(rule.eps**FLAT_POWER * jnp.maximum(violation, 1), violation / 10)
    return flat & ~is_met(rule, rows, state, scales, c.full(0))
