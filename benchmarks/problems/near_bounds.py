"""Small, ill-conditioned fits whose answers have many weights on their bound of zero."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

from benchmarks.problems.families import linear_misfit


class Fit(NamedTuple):
    """Minimise `objective(x, *data)` with x >= 0."""

    objective: Callable[..., jax.Array]
    x0: np.ndarray
    data: tuple[np.ndarray, ...]


def _poisson_loss(weights: jax.Array, columns: jax.Array, counts: jax.Array) -> jax.Array:
    predictor = columns @ weights - 1
    return jnp.sum(jnp.exp(predictor) - counts * predictor)


def overlapping_filters(seed: int, n: int = 12, rows: int = 3000) -> Fit:
    """Poisson counts, driven by a train of events through decays of 5 to 20 samples."""
    rng = np.random.default_rng(seed)
    events, decays = rng.poisson(0.05, rows), np.exp(-1 / np.geomspace(5, 20, n))
    columns = np.column_stack([scipy.signal.lfilter([1], [1, -decay], events) for decay in decays])
    truth = rng.uniform(0, 0.2, n) * (rng.random(n) < 0.5)
    counts = rng.poisson(np.exp(columns @ truth - 1)).astype(float)
    return Fit(_poisson_loss, np.full(n, 0.01), (columns, counts))


def nested_gaussians(seed: int, n: int = 40, rows: int = 200) -> Fit:
    """A profile as a sum of Gaussians with one centre, whose widths span a factor of 300."""
    rng = np.random.default_rng(seed)
    basis = np.exp(-((np.geomspace(0.003, 10, rows)[:, None] / np.geomspace(0.01, 3, n)) ** 2) / 2)
    truth = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.2)
    profile = basis @ truth + 0.01 * rng.standard_normal(rows)
    return Fit(linear_misfit, np.full(n, 0.1), (basis, profile))
