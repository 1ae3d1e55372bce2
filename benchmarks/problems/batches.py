"""Batches of small problems, drawn from a seeded generator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Batch(NamedTuple):
    """Problem i minimises `objective(x, *(a[i] for a in data))` from `x0[i]`, in one box."""

    name: str
    objective: Callable[..., jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    data: tuple[np.ndarray, ...]


def in_lockstep(objective: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The same values, but vmap runs it as on an accelerator: it has a factorisation in a loop."""

    def factorise(one: jax.Array, _: None) -> tuple[jax.Array, None]:
        return jnp.linalg.cholesky(one), None

    def wrapped(*args: Any) -> jax.Array:
        value = objective(*args)
        return value * jax.lax.scan(factorise, jnp.eye(1, dtype=value.dtype), length=2)[0][0, 0]

    return wrapped


def nnls(size: int) -> Batch:
    """Each problem has its own 64 × 32 Gaussian matrix."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((size, 64, 32)), rng.standard_normal((size, 64))

    def objective(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum((a @ x - b) ** 2) / 2

    box = np.zeros(32), np.full(32, np.inf)
    return Batch("NNLS, n = 32", objective, np.ones((size, 32)), *box, data)


def rosenbrock(size: int) -> Batch:
    """Random starts in a box that cuts off the unconstrained minimum."""

    def objective(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0 = np.random.default_rng(1).uniform(-2, 0.8, (size, 10))
    return Batch("Rosenbrock, n = 10", objective, x0, np.full(10, -2.0), np.full(10, 0.8), ())


def exponentials(size: int) -> Batch:
    """Two decays fitted to 50 noisy samples."""
    rng, t = np.random.default_rng(2), np.linspace(0, 4, 50)
    a, k, b, m = rng.uniform([1, 0.2, 1, 2], [3, 1, 3, 5], (size, 4)).T[..., None]
    y = a * np.exp(-k * t) + b * np.exp(-m * t) + 0.01 * rng.standard_normal((size, t.size))

    def objective(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)

    x0 = np.tile([1.0, 0.5, 1.0, 3.0], (size, 1))
    return Batch("Two exponentials, n = 4", objective, x0, np.zeros(4), np.full(4, 10.0), (y,))


def valleys(size: int, uneven: bool, form: str) -> Batch:
    """Chained valleys. If `uneven`, one in a hundred is so steep that it takes far longer.

    Neighbours are picked by a "slice" or an "index" array. The form "lockstep" has a slice.
    """
    rng = np.random.default_rng(3)
    steepness = np.where(uneven & (rng.permutation(size) < size // 100), 2e5, 0.5)
    following = np.arange(1, 10) if form == "index" else np.s_[1:]

    def objective(x: jax.Array, steepness: jax.Array) -> jax.Array:
        terms = steepness * (x[following] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2
        return jnp.sum(terms)

    x0 = rng.uniform(-0.2, 0.2, (size, 10))
    name = f"{'Uneven' if uneven else 'Even'}, {form}"
    fun = in_lockstep(objective) if form == "lockstep" else objective
    return Batch(name, fun, x0, np.full(10, -2.0), np.full(10, 2.0), (steepness,))
