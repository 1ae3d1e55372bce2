"""Simulated fits whose answers are known in closed form, and which invite a false success."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_sdprp import minimize


class Tally(NamedTuple):
    right: int
    wrong: int  # successes, that is
    failures: int

    @classmethod
    def of(cls, success: Any, right: np.ndarray) -> "Tally":
        success = np.asarray(success)
        return cls(*(int(a.sum()) for a in (success & right, success & ~right, ~success)))


def variance_components(count: int) -> Tally:
    """The profile deviance of t, the ratio of the group effects' spread to the noise's.

    There are 10 groups of 5. The bound t = 0 is stationary by symmetry, and is often a maximum.
    """
    rng = np.random.default_rng(0)
    y = 0.3 * rng.standard_normal((count, 10, 1)) + rng.standard_normal((count, 10, 5))
    means = y.mean(axis=2, keepdims=True)
    ratios = 50 * means.var(axis=(1, 2)) / ((y - means) ** 2).sum(axis=(1, 2))

    def deviance(t: jax.Array, ratio: jax.Array) -> jax.Array:
        v = 1 + 5 * t**2
        return 10 * jnp.log(v) + 50 * jnp.log(1 + ratio / v)

    result = jax.vmap(lambda ratio: minimize(deviance, 1.0, lower=0, args=(ratio,)))(ratios)
    exact = np.sqrt(np.maximum(4 * ratios - 1, 0) / 5)
    return Tally.of(result.success, np.abs(np.asarray(result.x) - exact) < 1e-3)


def calendar_years(count: int) -> Tally:
    """A quadratic trend in the raw years 1990 to 2020. Right means f within 1% of its least."""
    rng, years = np.random.default_rng(0), np.arange(1990, 2021, dtype=np.float32)
    basis = np.vander((np.float64(years) - 2005) / 15, 3)
    ys = np.float32(
        rng.uniform(-5, 5, (count, 3)) @ basis.T + rng.standard_normal((count, years.size))
    )

    def misfit(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * years**2 + p[1] * years + p[2] - y) ** 2)

    with jax.enable_x64(False):
        result = jax.vmap(lambda y: minimize(misfit, jnp.zeros(3), args=(y,)))(ys)
    reached = ((np.float64(result.x) @ np.vander(np.float64(years), 3).T - ys) ** 2).sum(axis=1)
    least = np.linalg.lstsq(basis, np.float64(ys).T)[1]
    return Tally.of(result.success, reached <= 1.01 * least)
