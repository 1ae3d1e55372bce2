"""The polish: Newton's method in a box, in float64, with the exact Hessian.

It shares no code with the solver. Each iteration

1. holds the variables that the gradient presses against a bound;
2. makes the Hessian of the others positive definite, by the magnitudes of its eigenvalues
   (Nocedal and Wright, section 3.4);
3. lowers that quadratic model, holding each variable that meets a bound on the way;
4. takes the best of several lengths of that step, and of any direction of negative curvature.

It ends when an iteration gains no more than rounding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_ITERATIONS = 500
ROUNDING = 8 * np.finfo(float).eps  # of f, relative to |f|
LEAST_EIGENVALUE = 1e-13  # of a Hessian scaled to a unit diagonal; a smaller one is rounding
NEGATIVE_CURVATURE = -1e-8  # an eigenvalue of that Hessian which is surely negative
NEWTON_LENGTHS = 0.25 ** np.arange(12)
# These are short, so that the polish leaves a saddle but does not jump over a ridge.
CURVATURE_LENGTHS = np.outer([1, -1], 0.1 ** np.arange(2, 6)).ravel()


class Polished(NamedTuple):
    x: Array
    gain: Array  # how far f fell
    converged: Array  # whether it ended before MAX_ITERATIONS


def _only(free: Array, matrix: Array) -> Array:
    """The matrix, with the identity in the rows and columns of the other variables."""
    return jnp.where(free[:, None] & free[None, :], matrix, jnp.eye(free.size))


def _model_step(gradient: Array, hessian: Array, free: Array, low: Array, high: Array) -> Array:
    """Go towards the model's minimum, to the first bound; hold that variable; and go on."""

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, _ = carry
        slope = jnp.where(free, gradient + hessian @ step, 0)
        direction = -jnp.linalg.solve(_only(free, hessian), slope)
        room = jnp.where(direction > 0, high - step, low - step)
        lengths = jnp.where(free & (direction != 0), room / direction, jnp.inf)
        first = jnp.argmin(lengths)
        blocked = lengths[first] < 1
        return step + jnp.clip(lengths[first], 0, 1) * direction, free.at[first].set(False), blocked

    start = jnp.zeros_like(gradient), free, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2], advance, start)[0]


def _trials(
    f: Callable[[Array], Array], x: Array, lower: Array, upper: Array, size: Array
) -> Array:
    """The points to try next. The first is the whole Newton step."""
    gradient, hessian = jax.grad(f)(x), jax.hessian(f)(x)
    # A variable that rounding left a hair from its bound is on it.
    hair = ROUNDING * (jnp.abs(x) + size)
    free = ~((x <= lower + hair) & (gradient > 0) | (x >= upper - hair) & (gradient < 0))

    # No step changes a variable by more than its size, and the scaling takes out the units.
    reach = jnp.abs(x) + size
    curvatures = jnp.abs(jnp.diag(hessian)) * reach**2
    scale = reach / jnp.sqrt(curvatures + LEAST_EIGENVALUE * curvatures.max() + 1e-300)
    values, vectors = jnp.linalg.eigh(_only(free, hessian * jnp.outer(scale, scale)))
    convex = vectors @ jnp.diag(jnp.maximum(jnp.abs(values), LEAST_EIGENVALUE)) @ vectors.T
    low, high = jnp.maximum(lower - x, -reach) / scale, jnp.minimum(upper - x, reach) / scale
    newton = scale * _model_step(scale * gradient, convex, free, low, high)

    downward = scale * vectors[:, 0]
    downward *= jnp.where(values[0] < NEGATIVE_CURVATURE, 1 / jnp.abs(downward / reach).max(), 0)
    steps = jnp.vstack([jnp.outer(NEWTON_LENGTHS, newton), jnp.outer(CURVATURE_LENGTHS, downward)])
    return jax.vmap(lambda step: jnp.clip(x + step, lower, upper))(steps)


@functools.partial(jax.jit, static_argnums=0)
def _polish(
    objective: Callable[..., Array], x: Array, lower: Array, upper: Array, size: Array, data: Any
) -> Polished:
    def f(x: Array) -> Array:
        return objective(x, *data)

    def iterate(carry: tuple[Polished, Array]) -> tuple[Polished, Array]:
        (x, gain, _), count = carry
        points = jnp.vstack([x, _trials(f, x, lower, upper, size)])
        values = jax.vmap(f)(points)
        gains = jnp.nan_to_num(values[0] - values, nan=-jnp.inf)
        rounding = ROUNDING * jnp.abs(values[0])
        converged = ~(gains.max() > rounding)
        # The last Newton step is too small for f to judge, and still doubles the digits of x.
        chosen = jnp.where(converged, (gains[1] >= -rounding).astype(int), jnp.argmax(gains))
        return Polished(points[chosen], gain + gains[chosen], converged), count + 1

    def goes_on(carry: tuple[Polished, Array]) -> Array:
        return ~carry[0].converged & (carry[1] < MAX_ITERATIONS)

    start = Polished(x, jnp.zeros(()), jnp.array(False)), jnp.array(0)
    return jax.lax.while_loop(goes_on, iterate, start)[0]


def polish(
    objective: Callable[..., Array], x: Any, lower: Any, upper: Any, size: Any, data: Any
) -> Polished:
    """Descend from x on `objective(x, *data)`. `size` is each variable's order of magnitude."""
    with jax.enable_x64(True):
        arrays = jax.tree.map(lambda a: np.asarray(a, float), (x, lower, upper, size, data))
        return jax.tree.map(np.asarray, _polish(objective, *arrays))
