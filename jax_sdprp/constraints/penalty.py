"""The penalty term of the augmented Lagrangian, for rows c with multipliers λ.

It is the least, over the s that lie within the limits, of

    λ·r + r·Pr/2,  where  r = c - s.

Its gradient in c is μ = λ + Pr. And r = 0 says that each row is feasible, with μ = 0 unless it is
at a limit. A diagonal P gives the usual form: see Nocedal and Wright, section 17.4.

With that, the multipliers of correlated rows converge only as fast as the smallest eigenvalue of
their correlation matrix K allows. So for a few rows P is √ρ K⁻¹ √ρ, which makes them as good as
orthogonal. Then s is the answer to a small quadratic program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Box
from jax_sdprp.loop import control
from jax_sdprp.vector import Vector, divide, flatten, times, unflatten

BLOCK_PIVOTS = 3  # then one row changes at a time, since changing them all at once may cycle


class Penalty(NamedTuple):
    diagonal: Vector  # ρ
    correlation: Array | None  # K

    def residuals(self, limits: Box, multipliers: Vector, c: Vector) -> tuple[Vector, Vector]:
        """r and μ. For a row whose s is within its limits, μ is exactly 0."""
        if self.correlation is None:
            return _separately(self.diagonal, limits, multipliers, c)
        dtype, root = self.correlation.dtype, self.diagonal.map(jnp.sqrt)
        # Before there are any scales, ρ is 0. Any other then does, since the result is dropped.
        root = root.where(root > 0, 1)
        excesses = jnp.stack([flatten((c - limit) * root, dtype) for limit in limits])
        found = _by_pivoting(self.correlation, excesses, flatten(multipliers / root, dtype))
        r, estimates = (unflatten(array, c) for array in found)
        return r / root + 0 * c, (estimates * root).where(self.diagonal > 0, multipliers)


def _separately(rho: Vector, limits: Box, multipliers: Vector, c: Vector) -> tuple[Vector, Vector]:
    (lower, upper), shift = limits, multipliers.map(divide, rho)
    above, below = c + shift >= upper, c + shift <= lower
    r = (c - upper).where(above, (c - lower).where(below, 0 * c - shift))  # NaN stays NaN
    return r, (multipliers + rho * r).where(above | below)


class _Guess(NamedTuple):
    side: Array  # of the limit at which each s is held: -1, 1, or 0 for neither
    r: Array
    estimates: Array
    number: Array  # of the guesses so far
    is_wrong: Array


def _by_pivoting(k: Array, excesses: Array, multipliers: Array) -> tuple[Array, Array]:
    """r and μ where ρ = 1, by principal pivoting. `excesses` has c - lower and c - upper.

    They satisfy r = K(μ - λ). The first guess is that λ has the right signs, as it mostly does.
    """
    (over_lower, over_upper), count = excesses, len(k)
    is_equality, identity = over_lower == over_upper, jnp.eye(count, dtype=k.dtype)

    def improved(old: _Guess) -> _Guess:
        held = old.side != 0
        r = jnp.where(old.side > 0, over_upper, over_lower)
        dropped = jnp.where(held, 0, multipliers)
        factor = jnp.linalg.cholesky(jnp.where(held[:, None] & held[None, :], k, identity))
        change = jax.scipy.linalg.cho_solve(
            (factor, True), jnp.where(held, r + times(k, dropped), -dropped)
        )
        r = jnp.where(held, r, times(k, change))
        estimates = jnp.where(held, multipliers + change, 0)

        # A row that is held must press on its limit, and one that is not must be within both.
        beyond = jnp.maximum(over_upper - r, r - over_lower)
        errors = jnp.where(is_equality, 0, jnp.where(held, -old.side * estimates, beyond))
        worst = jnp.max(errors)
        changes = (errors > 0) & ((old.number < BLOCK_PIVOTS) | (errors == worst))
        side = jnp.where(held, 0, 2 * (over_upper > r).astype(k.dtype) - 1)
        return _Guess(jnp.where(changes, side, old.side), r, estimates, old.number + 1, worst > 0)

    side = jnp.sign(multipliers)
    side = jnp.where(jnp.isfinite(jnp.where(side > 0, over_upper, over_lower)), side, 0)
    first = _Guess(jnp.where(is_equality, 1, side), side, side, jnp.int32(0), jnp.array(True))
    last = control.while_loop(
        lambda guess: guess.is_wrong & (guess.number < BLOCK_PIVOTS + 2 * count), improved, first
    )
    return last.r, last.estimates
