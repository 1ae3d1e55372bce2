"""Families of small random problems, in their plain units, as a user would write them.

The members of a family share an objective and the shapes of its data, so it is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.special import expit

from benchmarks.problems.random_qps import known_qp

LIKELIHOOD_UNIT = 0.5  # what one standard error adds to a negative log-likelihood


class Member(NamedTuple):
    data: tuple[np.ndarray, ...]  # the objective's arguments after x
    lower: np.ndarray
    upper: np.ndarray
    truth: np.ndarray  # the x that made the data, which is near a minimiser
    far: np.ndarray  # a poor guess
    size: np.ndarray  # the order of magnitude of each variable
    f_unit: float  # the rise in f when x is one standard error from its minimiser


class Family(NamedTuple):
    objective: Callable[..., Array]
    draw: Callable[[Generator], Member]


def log_uniform(rng: Generator, low: float, high: float, n: int | None = None) -> np.ndarray:
    return np.exp(rng.uniform(np.log(low), np.log(high), n))


def _non_negative(n: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(n), np.full(n, np.inf)


def quadratic(x: Array, hessian: Array, linear: Array) -> Array:
    return jnp.sum(x * (hessian @ x / 2 - linear))


def draw_qp(rng: Generator, n: int = 12) -> Member:
    """Two thirds of the variables end on a bound, and half of those have a zero multiplier."""
    data, lower, upper, solution = known_qp(rng, n, log_uniform(rng, 1, 1e6), degenerate=True)
    far = solution + 10 * rng.standard_normal(n)
    # The least eigenvalue is 1, so an error of 1 in x raises f by at least a half.
    return Member(data, lower, upper, solution, far, np.ones(n), 0.5)


def linear_misfit(x: Array, basis: Array, y: Array) -> Array:
    return jnp.sum((basis @ x - y) ** 2)


def draw_nnls(rng: Generator, n: int = 12, rows: int = 60) -> Member:
    """Gaussians that are a half to two spacings wide. About half of them are absent."""
    distances = np.linspace(0, n - 1, rows)[:, None] - np.arange(n)
    basis = np.exp(-((distances / rng.uniform(0.5, 2)) ** 2) / 2)
    truth = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.5)
    noise = log_uniform(rng, 1e-3, 1e-1)
    y = basis @ truth + noise * rng.standard_normal(rows)
    return Member((basis, y), *_non_negative(n), truth, rng.uniform(0, 10, n), np.ones(n), noise**2)


def logistic_loss(x: Array, columns: Array, y: Array) -> Array:
    predictor = columns @ x
    return jnp.sum(jnp.logaddexp(0, predictor) - y * predictor)


def poisson_loss(x: Array, columns: Array, y: Array) -> Array:
    predictor = columns @ x
    return jnp.sum(jnp.exp(predictor) - y * predictor)


def _draw_regression(
    rng: Generator, respond: Callable[[np.ndarray], np.ndarray], n: int = 6, rows: int = 100
) -> Member:
    """An intercept, and columns that are neither centred nor scaled. Two slopes must be >= 0."""
    spreads = log_uniform(rng, 1e-2, 1e4, n - 1)
    means = spreads * log_uniform(rng, 0.1, 30, n - 1)
    raw = means + spreads * rng.standard_normal((rows, n - 1))
    columns = np.column_stack([np.ones(rows), raw])
    slopes = 0.4 * rng.standard_normal(n - 1) / spreads
    truth = np.append(0.5 - means @ slopes, slopes)
    lower = np.where(np.arange(n) >= n - 2, 0, -np.inf)
    size = 1 / np.sqrt(np.mean(columns**2, axis=0))
    data = columns, respond(columns @ truth).astype(float)
    far = size * rng.uniform(-2, 2, n)
    return Member(data, lower, np.full(n, np.inf), truth, far, size, LIKELIHOOD_UNIT)


def draw_logistic(rng: Generator) -> Member:
    return _draw_regression(rng, lambda predictor: rng.binomial(1, expit(predictor)))


def draw_poisson(rng: Generator) -> Member:
    return _draw_regression(rng, lambda predictor: rng.poisson(np.exp(predictor)))


def decay_misfit(x: Array, times: Array, y: Array) -> Array:
    fast, fast_rate, slow, slow_rate, background = x
    model = fast * jnp.exp(-fast_rate * times) + slow * jnp.exp(-slow_rate * times) + background
    return jnp.sum((model - y) ** 2)


def draw_exponentials(rng: Generator, rows: int = 50) -> Member:
    """Two decays on a background, whose rates differ by a factor of 2 to 10."""
    times, amplitudes = np.linspace(0, 5, rows), rng.uniform(0.5, 3, 2)
    rates = rng.uniform(0.3, 1) * np.array([rng.uniform(2, 10), 1])
    background, noise = rng.uniform(0, 0.5), log_uniform(rng, 1e-3, 3e-2)
    y = amplitudes @ np.exp(-np.outer(rates, times)) + background + rng.normal(0, noise, rows)
    truth = np.array([amplitudes[0], rates[0], amplitudes[1], rates[1], background])
    far = truth * log_uniform(rng, 0.1, 10, 5)
    return Member((times, y), *_non_negative(5), truth, far, np.ones(5), noise**2)


def hill_misfit(x: Array, log_doses: Array, y: Array) -> Array:
    bottom, top, midpoint, slope = x
    model = bottom + (top - bottom) * jax.nn.sigmoid(slope * (log_doses - jnp.log(midpoint)))
    return jnp.sum((model - y) ** 2)


def draw_dose_response(rng: Generator, rows: int = 24) -> Member:
    """A Hill curve in percent, whose midpoint is a raw dose. The doses span five decades."""
    log_doses = np.log(np.geomspace(1e-3, 1e2, rows))
    bottom, top, slope = rng.uniform(0, 10), rng.uniform(60, 120), rng.uniform(0.5, 3)
    midpoint, noise = log_uniform(rng, 1e-2, 30), log_uniform(rng, 0.5, 8)
    y = rng.normal(bottom + (top - bottom) * expit(slope * (log_doses - np.log(midpoint))), noise)
    truth = np.array([bottom, top, midpoint, slope])
    box = np.array([0, 0, 1e-5, 0.1]), np.array([np.inf, np.inf, np.inf, 10])
    far = truth * log_uniform(rng, 0.1, 10, 4)
    return Member((log_doses, y), *box, truth, far, np.array([10, 100, midpoint, 1]), noise**2)


def mixture_loss(x: Array, sample: Array) -> Array:
    def log_density(weight: Array, mean: Array, spread: Array) -> Array:
        return jnp.log(weight / spread) - ((sample - mean) / spread) ** 2 / 2

    first, second = log_density(x[0], x[1], x[2]), log_density(1 - x[0], x[3], x[4])
    return -jnp.sum(jnp.logaddexp(first, second))


def draw_mixture(rng: Generator, rows: int = 100) -> Member:
    """Two Gaussians that overlap. The bounds keep the likelihood finite."""
    weight, spreads = rng.uniform(0.2, 0.8), rng.uniform(0.5, 1.5, 2)
    means = rng.uniform(1, 5) + np.array([0, rng.uniform(1, 5)])
    component = (rng.random(rows) > weight).astype(int)
    sample = rng.normal(means[component], spreads[component])
    truth = np.array([weight, means[0], spreads[0], means[1], spreads[1]])
    lower = np.array([0.01, -np.inf, 0.1, -np.inf, 0.1])
    upper = np.array([0.99, np.inf, np.inf, np.inf, np.inf])
    far = truth * log_uniform(rng, 0.3, 3, 5)
    return Member((sample,), lower, upper, truth, far, np.ones(5), LIKELIHOOD_UNIT)


def factorisation_misfit(x: Array, matrix: Array) -> Array:
    left, right = jnp.split(x.reshape(2, -1), [len(matrix)], axis=1)
    product = jnp.outer(left[0], right[0]) + jnp.outer(left[1], right[1])
    return jnp.sum((product - matrix) ** 2)


def draw_nmf(rng: Generator, rows: int = 6, columns: int = 5) -> Member:
    """Rank two. No minimiser is isolated, since a factor's two sides can trade their scale."""
    n = 2 * (rows + columns)
    truth = rng.uniform(0.2, 2, n) * (rng.random(n) < 0.8)
    left, right = np.split(truth.reshape(2, -1), [rows], axis=1)
    noise = log_uniform(rng, 1e-2, 2e-1)
    matrix = rng.normal(left.T @ right, noise)
    return Member((matrix,), *_non_negative(n), truth, rng.uniform(0, 5, n), np.ones(n), noise**2)


FAMILIES = {
    "qp": Family(quadratic, draw_qp),
    "nnls": Family(linear_misfit, draw_nnls),
    "logistic": Family(logistic_loss, draw_logistic),
    "poisson": Family(poisson_loss, draw_poisson),
    "exponentials": Family(decay_misfit, draw_exponentials),
    "dose-response": Family(hill_misfit, draw_dose_response),
    "mixture": Family(mixture_loss, draw_mixture),
    "nmf": Family(factorisation_misfit, draw_nmf),
}
