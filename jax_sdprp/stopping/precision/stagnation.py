"""Whether f has stagnated, where the objective amplifies its own rounding.

A simulation of an unstable system does that. Its gradient still shows a way down when f can no
longer show the gain, but is too noisy for the method to follow that way far. So check after check
finds one, and the solve would creep on for several times the evaluations that it needed.

Each check therefore notes whether f has fallen by more than its noise. If it has not for a third
of the solve, it has stagnated. That applies only to noise between two limits. With less, a constant
in f may be all that hides the gain, and the gradient still leads to the answer. With more, the
falls that it hides can add up to a large share of f, as along the valley of a close fit.
"""

import jax.numpy as jnp
from jax import Array

from jax_sdprp.methods.rounding import resolution
from jax_sdprp.state import Fall, State
from jax_sdprp.vector import select

# Chosen on the cart-pole of the benchmarks, and checked on the families and on NIST's fits.
MIN_EVALUATIONS, SHARES = 128, 3  # without a fall: at least so many, and one share of them all
MAX_NOISE = 1e-4  # relative to |f|


def update(state: State, noise: Array, eps: float) -> tuple[State, Array]:
    """The state with any fall noted, and whether f has stagnated. `noise` is that of f."""
    last = state.stop.last_fall
    last = select(state.f < last.f - noise, Fall(state.f, state.nfev), last)
    is_long = state.nfev - last.nfev >= jnp.maximum(MIN_EVALUATIONS, state.nfev // SHARES)
    applies = (noise > resolution(state.f, eps)) & (noise <= MAX_NOISE * jnp.abs(state.f))
    return state.replace(stop=state.stop._replace(last_fall=last)), is_long & applies
