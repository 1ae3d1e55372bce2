"""How large a change in f may be rounding error. Within that, the line search goes by slopes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_sdprp.vector import select

MAX_NOISE_ULPS = 500  # no rise in f is put down to rounding if it is over this many times eps·|f|
MAX_NOISE_SHARE = 0.1  # plus this fraction of the fall since the start


class Rounding(NamedTuple):
    """What the trials have shown of it. This outlives each line search."""

    first: Array  # f at the start; infinite until then
    best: Array  # the least f accepted
    noise: Array  # the largest change in f that no slope explains

    def slack(self, eps: float) -> Array:
        """The change in f that proves nothing."""
        # Even if a jump in f was taken for noise, no iterate is more than rounding above the start.
        fall = self.first - self.best
        cap = MAX_NOISE_ULPS * eps * jnp.abs(self.best) + MAX_NOISE_SHARE * fall
        return jnp.minimum(jnp.maximum(resolution(self.best, eps), 4 * self.noise), cap)

    def after_step(self, old_f: Array, f: Array) -> "Rounding":
        begun = jnp.isfinite(self.first)
        first, best = select(begun, (self.first, jnp.minimum(self.best, f)), (f, f))
        # Noise seen at a much larger f says nothing about the noise here.
        return Rounding(first, best, jnp.where(old_f - f > 100 * self.noise, 0, self.noise))


def resolution(f: Array, eps: float) -> Array:
    """The change in f that rounding is assumed to hide: 24 ulps in float32, 1,350 in float64."""
    return eps**0.8 * jnp.abs(f)
