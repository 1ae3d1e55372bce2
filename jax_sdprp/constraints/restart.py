"""The bounded solver's first state in a new round of the method of multipliers.

The round begins at a point that is known, so with no evaluation; or with a jump from there.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.constraints import judge
from jax_sdprp.constraints.decision import Decision, Next
from jax_sdprp.constraints.review import Ended, Review
from jax_sdprp.constraints.rounds import Round
from jax_sdprp.constraints.scales import LENGTH
from jax_sdprp.constraints.sizes import SHARE, inward
from jax_sdprp.loop import control, core
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.pseudorandom import signs, uniform
from jax_sdprp.state import State
from jax_sdprp.stopping import ending
from jax_sdprp.vector import Vector, every, select

FORGET = 0.01  # if a variable's span has fallen to this share, the method's memory is stale
ASYMMETRY = 0.2  # the range of the random factors on a first direction
PATIENT_REFUSALS = 2  # after so many, the variables that are stuck are displaced
NEARER = 1e-3  # of x, to which it is brought if it is adrift
SHORTENING = 0.25  # of each trial of the way back


def restart(
    problem: Problem, ended: Ended, review: Review, decision: Decision, following: Round
) -> tuple[State, Array]:
    """The state, and its proposal."""
    state, is_, sizes = ended.state, decision.is_, review.sizes
    back, known = is_(Next.GO_BACK, Next.RESTORE_FROM_START), following.scales
    x, parts = select(back, (known.x, known.parts), (state.x, state.aux))
    augmented = following.augmented(problem, ended.augmented.rows)
    inner, point = augmented.in_place_of(problem, x), augmented.at(x, parts)

    span = sizes.span.at_least(sizes.generous.where(sizes.span > 0))
    span = span.at_least(sizes.reach.where(review.judgement.stuck & (sizes.reach < jnp.inf)))
    keeps = is_(Next.UPDATE, Next.RESCALE) & (ended.now.number > 0)
    forget = ~(keeps & every(span >= state.span * FORGET))
    horizon = jnp.where(following.restoring, jnp.inf, ended.past.horizon)
    fresh = _renewed(inner, state, point, forget).replace(span=abs(x).where(back, span))
    fresh = fresh.replace(progress=fresh.progress._replace(horizon=horizon))
    new, proposal = core.take_pass(inner.method, inner.rule, fresh, point, forget)

    # Variables that are alike would stay alike, and could end at a maximum along the rows.
    factors = uniform(x, state.nfev).where(forget) * ASYMMETRY + 1
    new = new.replace(direction=new.direction * factors)

    step, jumps = _jump(ended, review, decision, new)
    one = jnp.ones_like(new.step_size)
    jumping = fresh.replace(direction=step, step_size=one, optimality=new.optimality)
    return select(jumps, (jumping, ending.no_proposal(new)), (new, proposal))


def _renewed(inner: Problem, old: State, point: Point, forget: Array) -> State:
    """The state before the round's first pass."""
    new, shift = core.begin(inner, Start(point.x, *old.constants)).at(point), point.f - old.f
    remembered = inner.method.shifted(old.method_state, shift)
    new = new.replace(
        nit=old.nit,
        nfev=old.nfev,
        njev=old.njev,
        method_state=select(forget, new.method_state, remembered),
        constants=old.constants,
    )
    if not inner.rule.must_settle:
        return new
    first_f = jnp.where(forget, point.f, old.stop.first_f + shift)
    return new.replace(stop=new.stop._replace(moved=old.stop.moved, first_f=first_f))


def _jump(ended: Ended, review: Review, decision: Decision, new: State) -> tuple[Vector, Array]:
    """A step from the new round's first point, and whether to take it.

    Mostly it is short and random. It leaves a kink, or a point that may be stationary only by
    symmetry: a saddle, or the maximum of the violation.
    """
    x, g, box, judgement = new.x, new.gradient, new.box, review.judgement
    needs_slope = decision.restores | ~jnp.isfinite(new.optimality)
    assumed = box.typical_size().where(~(abs(g) > 0)).where(needs_slope)
    size = abs(x).where(abs(x) > 0, (new.span * SHARE).where(new.span > 0, assumed))
    held = ~box.free(x, g) & (abs(g) > review.terms * judge.first_order_share(ended.rule.eps))
    size = size.where(~held).where(needs_slope, size.where(~held & (review.terms > 0)))

    shakes = decision.is_(Next.RETRY) & (ended.past.refusals >= PATIENT_REFUSALS)
    size = (ended.past.largest * SHARE).where(judgement.stuck).where(shakes, size)
    step = inward(box, x, size * signs(x, new.nfev) * LENGTH)

    back = decision.is_(Next.GO_BACK)
    step = _way_back(ended, back).where(back, (x * (NEARER - 1)).where(judgement.adrift, step))
    return step, back | judgement.adrift | shakes | needs_slope | judgement.may_be_saddle


def _way_back(ended: Ended, wanted: Array) -> Vector:
    """The step from the scales' point towards x, as far as the rows stay within their scales."""
    state, rows, now = ended.state, ended.augmented.rows, ended.now
    whole, most = state.x - now.scales.x, now.scales.rows * jnp.maximum(now.residual, 1)

    def shorten(share: Array) -> tuple[tuple[Array], Array]:
        c = rows.values(state.box.move(now.scales.x, whole * (share * SHORTENING)))
        return (share * SHORTENING,), ~every(abs(rows.excess(c)) <= most) & (share > 0)

    return whole * control.repeat(shorten, jnp.ones_like(state.f), enter=wanted)[0]
