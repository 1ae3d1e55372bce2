"""The finish: guess the active set, and take Newton steps on it, with no barrier and no search.

That gives exact zeros and an exact active set, which the derivatives of the solution need, and it
converges in a step or two from a point that the barrier has found only roughly. After each step the
guess is revised, as in a primal-dual active-set method. If the steps do not close in, the barrier
method goes on from where it was.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.constraints import judge
from jax_sdprp.interior import newton
from jax_sdprp.interior.base import (
    INWARD,
    Bounds,
    Guess,
    Mode,
    Model,
    Setting,
    Solver,
    largest,
    split,
)
from jax_sdprp.interior.newton import Equations
from jax_sdprp.vector import Vector, every

FROM_LEVEL = 2e-4  # it is tried whenever a barrier problem is solved, and the next is below this
MOST_REVISIONS = 4  # of the active set, in one try
CLOSING = 0.9  # a step closes in if it is shorter than this share of the last, on the same set
FAST = 0.5  # while steps shrink by this share, one more is worth taking
LEAST_DAMPING, DAMPING_ULPS = 1e-9, 10  # on the diagonal, for a solution that is not unique
FLOOR = 1e-30  # on the diagonal, for a variable that has no terms at all
SHORT_POWER, LEAST_SHORT = 0.6, 1e-8  # a relative step below eps to this power is not worth taking
NOISE_POWER = 0.4  # and one below eps to this power may be rounding noise
NOISE_ULPS = 64  # of its terms, that an error may then be
MOST_NOISE_POWER = 0.55  # or up to eps to this power of them, if a step has tried to remove it
ROUNDING_ULPS = 10  # of a size or a step, that rounding may leave of it


def enter(bounds: Bounds, solver: Solver, otherwise: Array, ceiling: Array) -> Solver:
    """A bound is taken to be active if its gap is smaller than its multiplier, for their sizes."""
    (v, y, z), (sizes, f_size, _) = solver.iterate, solver.sizes
    active = bounds.present & (bounds.gaps(v) / sizes[None] < z * sizes[None] / f_size)
    return _begin(bounds, solver, v, y, active, otherwise, ceiling)


def from_warm_start(bounds: Bounds, solver: Solver, model: Model, y: Array) -> Solver:
    on_bound = (bounds.gaps(model.v) <= 0)[:, : model.x.size]
    active = bounds.present & jnp.concatenate([on_bound, INWARD * y[None] < 0], 1)
    ceiling = jnp.full_like(model.f, jnp.inf)
    return _begin(bounds, solver, model.v, y, active, jnp.int32(Mode.ENTRY.value), ceiling)


def _begin(
    bounds: Bounds,
    solver: Solver,
    v: Array,
    y: Array,
    active: Array,
    otherwise: Array,
    ceiling: Array,
) -> Solver:
    active = _on_one_side(active)
    y = jnp.where(_held(bounds, active)[v.size - y.size :], y, 0)
    length, count = jnp.full_like(solver.level, jnp.inf), jnp.zeros_like(solver.escapes)
    guess = Guess(_placed(bounds, active, v), y, active, length, count, otherwise, ceiling)
    return solver.to(Mode.FINISH, guess=guess)


def _on_one_side(active: Array) -> Array:
    return jnp.stack([active[0], active[1] & ~active[0]])


def _held(bounds: Bounds, active: Array) -> Array:
    return bounds.fixed | active[0] | active[1]


def _placed(bounds: Bounds, active: Array, v: Array) -> Array:
    lower, upper = bounds.limits
    return jnp.where(active[0] | bounds.fixed, lower, jnp.where(active[1], upper, v))


def multipliers(bounds: Bounds, guess: Guess) -> Array:
    """Those of the rows, with 0 for any that has the wrong sign."""
    wrong = guess.active[:, guess.v.size - guess.y.size :] & (INWARD * guess.y[None] > 0)
    return jnp.where(wrong[0] | wrong[1], 0, guess.y)


def evidence(setting: Setting, solver: Solver, model: Model) -> judge.Evidence:
    """What the judge needs to know of the guess."""
    n, y, slopes = model.x.size, multipliers(setting.bounds, solver.guess), abs(model.jacobian)
    parts = model.x, model.g, abs(y) @ slopes, abs(model.hessian) @ abs(model.x)
    x, g, pulls, bend = (Vector([part]) for part in parts)
    return judge.Evidence.of_arrays(
        *split(setting.bounds.limits, n),
        x=model.x,
        slope=model.slope(model.g, y)[:n],
        slope_terms=judge.slope_terms(x, g, pulls, bend, y.dtype).leaves[0],
        pulls=pulls.leaves[0],
        c=model.c,
        multipliers=y,
        row_terms=model.row_terms,
    )


def passes_by_rounding(setting: Setting, model: Model, found: judge.Evidence) -> Array:
    """A barrier pushes x far out along any level ray, and the multipliers of redundant rows too."""
    g, bend = Vector([model.g]), Vector([abs(model.hessian) @ abs(model.x)])
    parts = found, g, bend, setting.eps
    return (judge.is_adrift(*parts) | judge.rests_on_rounding(*parts)) & (setting.tol is None)


def revised(setting: Setting, solver: Solver, model: Model, found: judge.Evidence) -> Guess:
    """Release a bound whose multiplier has the wrong sign, and add one that has been crossed."""
    bounds, guess, n = setting.bounds, solver.guess, model.x.size
    flat, near = (
        judge.allowed(a, setting.eps).leaves[0] for a in (found.slope_terms, found.row_terms)
    )
    force, flat = INWARD * model.slope(model.g, guess.y)[None], jnp.append(flat, 0 * near)[None]
    # A bound with no multiplier may hide a saddle. So at a KKT point, the first time, it is let go.
    presses = jnp.where(
        judge.passes(found, setting.eps) & (solver.escapes == 0), force > flat, force >= -flat
    )
    is_row, gaps = jnp.arange(guess.v.size)[None] >= n, bounds.gaps(model.v)
    crossed = jnp.where(is_row, gaps < -jnp.pad(near, (n, 0))[None], (gaps <= 0) & presses)
    active = _on_one_side(bounds.present & jnp.where(guess.active, presses, crossed))
    y = jnp.where(_held(bounds, active)[n:], guess.y, 0)
    return guess._replace(v=_placed(bounds, active, model.v), y=y, active=active)


def equations(setting: Setting, solver: Solver, model: Model, guess: Guess) -> Equations:
    n, (sizes, f_size, _) = model.x.size, solver.sizes
    # It is relative to each variable's own terms, so that it fades as they do at a flat minimum.
    terms = abs(model.g) + abs(guess.y) @ abs(model.jacobian) + abs(model.hessian) @ sizes[:n]
    damping = max(LEAST_DAMPING, DAMPING_ULPS * setting.eps) * terms / sizes[:n]
    diagonal = jnp.pad(damping, (0, guess.y.size)) + FLOOR * f_size / sizes**2
    held = _held(setting.bounds, guess.active)
    return Equations(
        diagonal=diagonal,
        held=held,
        slope=model.slope(model.g, guess.y),
        residual=model.c - guess.v[n:],
        delta=newton.regularisation(model, diagonal, held, solver.sizes),
        is_penalty=jnp.array(False),
    )


def after_step(
    setting: Setting,
    solver: Solver,
    model: Model,
    found: judge.Evidence,
    guess: Guess,
    step: tuple[Array, Array],
    is_convex: Array,
) -> tuple[Guess, Array, Array]:
    """The next guess; whether this one is a KKT point; and whether to go on to the next."""
    (dv, dy), old, eps, n = step, solver.guess, setting.eps, model.x.size
    length = largest(jnp.abs(dv) / solver.sizes.v)
    same_set = jnp.all(guess.active == old.active)
    closing = same_set & (length < CLOSING * old.length)
    revisions = old.revisions + (~same_set).astype(jnp.int32)
    goes_on = closing | (~same_set & (revisions <= MOST_REVISIONS))
    goes_on &= model.finite & is_convex & (length < 1)

    y = jnp.where(_held(setting.bounds, guess.active)[n:], guess.y + dy, 0)
    v = setting.bounds.clip(guess.v + dv)
    new = guess._replace(v=v, y=y, length=length, revisions=revisions)

    if setting.tol is not None:
        is_kkt = judge.meets(found, setting.tol)
    else:
        # On an ill-conditioned problem, a step may still gain digits after the judge is content.
        short = max(eps**SHORT_POWER, LEAST_SHORT)
        gains = goes_on & (length > short) & (length < FAST * old.length)
        in_noise = same_set & ~closing & (old.length < eps**NOISE_POWER)
        noise = (part.where(in_noise) for part in _noise(setting, solver, model, found, guess, new))
        is_kkt = judge.passes(found, eps, *noise) & ~gains
    is_kkt &= model.finite & ((model.f <= old.ceiling) | ~every(abs(found.multipliers) <= 0))
    return _with_zeros(setting, solver, guess, new), is_kkt, goes_on


def _noise(
    setting: Setting, solver: Solver, model: Model, found: judge.Evidence, old: Guess, new: Guess
) -> list[Vector]:
    """The rounding in the slopes and in the rows, if short Newton steps have stopped shrinking.

    An error that the step to `new` would remove is then one that the last step removed too.
    """
    n, eps, (sizes, f_size, _) = model.x.size, setting.eps, solver.sizes
    dx = (new.v - old.v)[:n]
    # If x has become far smaller than its sizes, those are of the start, and say nothing of it.
    ulps = ROUNDING_ULPS * eps * jnp.minimum(largest(abs(model.x) / sizes[:n]), 1)

    def noise(change: Array, terms: Vector, size: Array) -> Vector:
        # A constant inside a function is in none of the terms. Only the size bounds its rounding.
        most = terms * eps**MOST_NOISE_POWER + Vector([ulps * size])
        return Vector([2 * abs(change)]).at_most(most).at_least(terms * (NOISE_ULPS * eps))

    in_slopes = model.hessian @ dx + (new.y - old.y) @ model.jacobian
    return [
        noise(in_slopes, found.slope_terms, f_size / sizes[:n]),
        noise(model.jacobian @ dx, found.row_terms, sizes[n:]),
    ]


def _with_zeros(setting: Setting, solver: Solver, old: Guess, new: Guess) -> Guess:
    """What is already tiny, and still shrinking, is tried at 0. If that is wrong, it comes back.

    Where all the terms of a condition vanish, nothing but an exact zero can pass the judge.
    """
    (sizes, f_size, _), n, eps = solver.sizes, old.v.size - old.y.size, setting.eps

    def vanishes(before: Array, after: Array, size: Array) -> Array:
        shrinks = abs(after) < jnp.minimum(eps**0.5 * size, CLOSING * abs(before))
        return (after != 0) & (shrinks | (abs(after) < ROUNDING_ULPS * eps * size * new.length))

    may_move = ~_held(setting.bounds, new.active) & (jnp.arange(sizes.size) < n)
    in_v = vanishes(old.v, new.v, sizes) & may_move
    in_y = vanishes(old.y, new.y, f_size / sizes[n:])
    jumps = jnp.any(in_v) | jnp.any(in_y)
    return new._replace(
        v=setting.bounds.clip(jnp.where(in_v, 0, new.v)),
        y=jnp.where(in_y, 0, new.y),
        length=jnp.where(jumps & (new.revisions < MOST_REVISIONS), jnp.inf, new.length),
        revisions=new.revisions + jumps.astype(jnp.int32),
    )
