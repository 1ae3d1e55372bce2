"""Whether the rows are met, and whether they never will be."""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.scales import Scales, sizes
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import Vector, divide, every, reduce

FEASIBLE = 1e-8  # of a row's scale: a change in x that the stopping rule would call tiny
FEASIBLE_ULPS = 4.0  # of its scale and its value, which rounding explains
FLAT_POWER = 0.4  # the violation is stationary if its scaled slope is below eps to this power


def is_met(
    rule: Rule, rows: Rows, state: State, scales: Scales, r: Vector, multipliers: Vector
) -> Array:
    """Feasibility and complementarity. |r| bounds a row's violation, and its slack if μ ≠ 0."""
    tol = state.limits.tol
    if not rule.must_settle:
        inequality = rows.limits.width() + r.full(0) > 0
        slack = abs(r).where(abs(multipliers) > 0, violations(rows, state.aux.c))
        return every(slack * abs(multipliers).where(inequality).at_least(1) <= tol)
    rounding = (scales.terms + abs(state.aux.c)) * (FEASIBLE_ULPS * rule.eps)
    return every(abs(r) <= (scales.terms * FEASIBLE).at_most(tol).at_least(rounding))


def violations(rows: Rows, c: Vector) -> Vector:
    return abs(c - rows.limits.project(c))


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
    return flat & ~is_met(rule, rows, state, scales, violations(rows, c), c.full(0))
