"""What the method of multipliers shows the judge. It forms neither J nor H, so it samples them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.constraints import judge
from jax_sdprp.constraints.judge import Evidence
from jax_sdprp.constraints.lagrangian import Augmented
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.constraints.scales import LENGTH, Scales
from jax_sdprp.constraints.sizes import inward
from jax_sdprp.derivatives.matrix_free import row_norms
from jax_sdprp.pseudorandom import signs
from jax_sdprp.sharding import vary_like
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Rule
from jax_sdprp.vector import Vector, divide, max_norm, reduce

# Evaluations: at one and at two lengths, along each of two random directions. The last moves only
# the variables that a bound barely holds, since the others' steps would hide their curvature.
PROBES = 5
SAMPLES = 4  # of |Jᵀ||λ|
NOISE_MARGIN = 4.0
FLOOR_POWER = 2 / 3  # of eps: the share of a row's terms that the solver may not resolve


class Probed(NamedTuple):
    """How a gradient changes near x."""

    bend: Vector  # about |H|·size
    noise: Vector  # its departure from a straight line
    along: Vector  # each variable's share of the curvature along the random directions
    along_last: Vector  # and along the last probe


def is_met(
    rule: Rule, rows: Rows, state: State, scales: Scales, multipliers: Vector, at_floor: Any
) -> Array:
    """Feasibility and complementarity, as the judge has them.

    `at_floor` says that the errors have stopped falling, so that they may be noise.
    """
    c = state.aux.c
    if not rule.must_settle:  # then there is a `tol`, or the 1e-5 of `PaperSDPRP`
        return judge.rows_meet(rows.limits, c, multipliers, state.limits.tol)
    noise = row_noise(scales, rule.eps).where(at_floor)
    return judge.rows_pass(rows.limits, c, multipliers, scales.terms + abs(c), rule.eps, noise)


def row_noise(scales: Scales, eps: float) -> Vector:
    return scales.terms * eps**FLOOR_POWER


def probe(
    function: Augmented, weight: Array, state: State, slope: Vector, size: Vector, count: Array
) -> Probed:
    """Of weight·g + Jᵀλ, with the function's multipliers. That is `slope` at x."""
    x, box, zeros = state.x, state.box, state.x.full(0)

    def add(number: Array, carry: tuple[Probed, Vector]) -> tuple[Probed, Vector]:
        (bend, noise, along, _), before = carry
        is_second, is_last = number % 2 == 1, number == PROBES - 1
        step = inward(box, x, size * signs(x, state.nfev + number // 2) * (2 * LENGTH))
        step = step.where(_barely_held(box, x, slope, bend)).where(is_last, step)
        step = box.move(x, step) - x
        near = box.move(x, step.where(is_second, step * 0.5))
        g = function.objective(near).gradient() * weight
        change = g + function.rows.pull_back(near, function.multipliers) - slope
        change = change.where(abs(change) < jnp.inf)
        bend = bend.at_least(abs(change).where(~is_second) / LENGTH)
        noise = noise.at_least(abs(change - before * 2).where(is_second))
        shares = step * change
        return Probed(bend, noise, along + shares.where(~is_last), shares.where(is_last)), change

    first = vary_like((Probed(zeros, zeros, zeros, zeros), zeros), slope)
    return jax.lax.fori_loop(jnp.int32(0), count, add, first)[0]


def _barely_held(box: Box, x: Vector, slope: Vector, bend: Vector) -> Vector:
    return ~box.interior(x) & (abs(slope) <= bend * LENGTH)


def gather(
    augmented: Augmented, state: State, multipliers: Vector, scales: Scales, probed: Probed
) -> Evidence:
    rows, x, c, g = augmented.rows, state.x, state.aux.c, state.aux.g * augmented.weight
    pulls = row_norms(lambda v: rows.pull_back(x, v), multipliers, x, jnp.int32(SAMPLES), 0)
    pulls = pulls.at_least(abs(state.gradient - g))
    # In restoration the pulls are meant to cancel, and there is nothing else.
    terms = judge.slope_terms(x, g, pulls, probed.bend, state.f.dtype)
    terms = terms.where(augmented.weight > 0, pulls + probed.bend)
    of_rows = c, multipliers, scales.terms + abs(c)
    return Evidence(state.box, rows.limits, x, state.gradient, terms, pulls, *of_rows)


def without_doubtful(augmented: Augmented, state: State, found: Evidence, eps: float) -> Evidence:
    """With 0 for each multiplier that the error allowed in its row could explain."""
    doubt = augmented.penalty.diagonal * judge.allowed(found.row_terms, eps)
    multipliers = found.multipliers.where(abs(found.multipliers) > doubt)
    slope = state.aux.g + augmented.rows.pull_back(state.x, multipliers)
    return found._replace(slope=slope, multipliers=multipliers)


def slope_noise(found: Evidence, probed: Probed, size: Vector, eps: float) -> Vector:
    """The slopes that a method without second derivatives may leave."""
    noise = found.slope_terms * judge.first_order_share(eps) + probed.noise * NOISE_MARGIN
    # Newton's step in this variable would gain less than the rounding of the largest term.
    most = max_norm(found.slope_terms * found.x, jnp.result_type(*found.c.leaves))
    unseen = jnp.maximum(eps * most, float(jnp.finfo(most.dtype).tiny) / eps)
    noise += probed.bend.map(divide, size).map(jnp.sqrt) * jnp.sqrt(unseen)
    on_bound = found.box.room(found.x, -found.slope) <= size * judge.share(eps)
    return noise.where(~on_bound, jnp.inf)


def curves_down(found: Evidence, probed: Probed, size: Vector) -> tuple[Array, Array]:
    """Whether the Lagrangian does: over the variables inside, and over those that are barely held.

    Only a displacement can then tell if x is a minimum, since the probes do not follow the rows.
    """
    margin = probed.noise * size * (NOISE_MARGIN * LENGTH)
    held = _barely_held(found.box, found.x, found.slope, probed.bend)
    parts = [
        (probed.along + margin).where(found.box.interior(found.x)),
        (probed.along_last + margin).where(held),
    ]
    of_inside, of_held = reduce(jnp.result_type(*found.c.leaves), parts)
    return of_inside < 0, of_held < 0
