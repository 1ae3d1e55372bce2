"""Fifteen batches of objectives as users write them, with no thought for what compiles well."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from numpy.random import Generator

from benchmarks.problems.batches import Batch


def _batch(
    name: str, objective: Callable[..., Array], x0: list[float], lower: float, *data: np.ndarray
) -> Batch:
    starts, bound = np.tile(np.array(x0, float), (len(data[0]), 1)), np.full(len(x0), float(lower))
    return Batch(name, objective, starts, bound, bound + np.inf, data)


def _spectra(rng: Generator, size: int, n: int, conditions: np.ndarray) -> np.ndarray:
    """Symmetric matrices whose eigenvalues run from 1 to each of the conditions."""
    axes = np.linalg.qr(rng.standard_normal((size, n, n)))[0]
    return axes * conditions[:, None, None] ** np.linspace(0, 1, n) @ axes.mT


def _mostly_easy(rng: Generator, size: int, easy: float, hard: float) -> np.ndarray:
    """One in fifty is far harder than the rest, so that the lanes are of uneven length."""
    return np.where(rng.permutation(size) < size // 50, hard, easy)


def box_qp(rng: Generator, size: int) -> Batch:
    hessians = _spectra(rng, size, 12, _mostly_easy(rng, size, 10, 1e6))
    linear = np.matvec(hessians, rng.standard_normal((size, 12)))
    objective = lambda x, h, b: x @ (h @ x) / 2 - b @ x  # noqa: E731
    return _batch("Box QP, uneven", objective, [1] * 12, 0, hessians, linear)


def quadratic_form(rng: Generator, size: int) -> Batch:
    def objective(w: Array, covariance: Array, means: Array) -> Array:
        return jnp.einsum("i,ij,j", w, covariance, w) - jnp.dot(means, w)

    data = _spectra(rng, size, 20, np.full(size, 30.0)), rng.uniform(0, 1, (size, 20))
    return _batch("Quadratic form by einsum", objective, [0.05] * 20, 0, *data)


def ridge_logistic(rng: Generator, size: int) -> Batch:
    def objective(w: Array, columns: Array, signs: Array, ridge: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-signs * (columns @ w))) + ridge * (w @ w)

    # The hard ones are nearly separable, and hardly regularised.
    columns, ridge = rng.standard_normal((size, 50, 8)), _mostly_easy(rng, size, 1, 1e-6)
    signs = np.sign(columns.sum(axis=2) + ridge[:, None] * rng.standard_normal((size, 50)))
    return _batch("Ridge logistic, uneven", objective, [0] * 8, 0, columns, signs, ridge)


def ridge_by_norm(rng: Generator, size: int) -> Batch:
    def objective(w: Array, a: Array, b: Array) -> Array:
        return jnp.linalg.norm(a @ w - b) ** 2 + 0.1 * jnp.vdot(w, w)

    data = rng.standard_normal((size, 40, 6)), rng.standard_normal((size, 40))
    return _batch("Ridge least squares by norm", objective, [1] * 6, 0, *data)


def student(rng: Generator, size: int) -> Batch:
    def objective(p: Array, sample: Array) -> Array:
        return -jnp.sum(stats.t.logpdf(sample, 4.0, p[0], p[1]))

    return _batch("Student's t", objective, [4, 2], 0.01, 5 + rng.standard_t(4, (size, 50)))


def gamma(rng: Generator, size: int) -> Batch:
    def objective(p: Array, sample: Array) -> Array:
        return -jnp.sum(stats.gamma.logpdf(sample, p[0], scale=p[1]))

    return _batch("Gamma likelihood", objective, [1, 1], 0.01, rng.gamma(3, 2, (size, 50)))


def probit(rng: Generator, size: int) -> Batch:
    def objective(w: Array, columns: Array, signs: Array) -> Array:
        return -jnp.sum(stats.norm.logcdf(signs * (columns @ w)))

    columns = rng.standard_normal((size, 60, 3))
    signs = np.sign(columns.sum(axis=2) + 3 * rng.standard_normal((size, 60)))
    return _batch("Probit regression", objective, [0] * 3, 0, columns, signs)


def interpolation(rng: Generator, size: int) -> Batch:
    knots, times = np.linspace(0, 1, 6), np.linspace(0, 1, 40)

    def objective(heights: Array, y: Array) -> Array:
        return jnp.mean((jnp.interp(times, knots, heights) - y) ** 2)

    y = np.sin(6 * times) + 0.1 * rng.standard_normal((size, 40))
    return _batch("Interpolation", objective, [1] * 6, 0, y)


def recursion(rng: Generator, size: int) -> Batch:
    def objective(p: Array, returns: Array) -> Array:
        def garch(variance: Array, r: Array) -> tuple[Array, Array]:
            return p[0] + p[1] * r**2 + 0.5 * variance, jnp.log(variance) + r**2 / variance

        return jnp.sum(jax.lax.scan(garch, jnp.var(returns), returns)[1])

    return _batch("A recursion by scan", objective, [1, 0.1], 0.01, rng.standard_t(6, (size, 40)))


def scan_over_rows(rng: Generator, size: int) -> Batch:
    def objective(w: Array, rows: Array, y: Array) -> Array:
        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            return total + (pair[0] @ w - pair[1]) ** 2, None

        return jax.lax.scan(add, jnp.zeros((), w.dtype), (rows, y))[0]

    scales = _mostly_easy(rng, size, 1, 1e-3)[:, None, None]
    rows = 1 + scales * rng.standard_normal((size, 20, 5))
    return _batch("A scan over rows, uneven", objective, [1] * 5, 0, rows, rows.sum(axis=2) / 2)


def factors(rng: Generator, size: int) -> Batch:
    def objective(x: Array, matrix: Array) -> Array:
        left, right = x[:8].reshape(4, 2), x[8:].reshape(2, 4)
        return jnp.sum((left @ right - matrix) ** 2) + 0.1 * jnp.sum(x**2)

    matrix = rng.uniform(0, 1, (size, 4, 2)) @ rng.uniform(0, 3, (size, 2, 4))
    return _batch("A product of matrices", objective, list(np.linspace(0.5, 1.5, 16)), 0, matrix)


def softmax(rng: Generator, size: int) -> Batch:
    def objective(x: Array, columns: Array, labels: Array) -> Array:
        scores = jax.nn.log_softmax(columns @ x.reshape(4, 3))
        return x @ x - jnp.sum(jnp.take_along_axis(scores, labels[:, None], axis=1))

    data = rng.standard_normal((size, 30, 4)), rng.integers(3, size=(size, 30))
    return _batch("Softmax regression", objective, [0] * 12, -1, *data)


def linear_solve(rng: Generator, size: int) -> Batch:
    def objective(p: Array, stiffness: Array, seen: Array) -> Array:
        return jnp.sum((jnp.linalg.solve(stiffness + jnp.diag(p), jnp.ones(4)) - seen) ** 2)

    stiffness = _spectra(rng, size, 4, np.full(size, 2.0))
    seen = np.linalg.solve(stiffness + 0.5 * np.eye(4), np.ones(4))
    return _batch("A linear solve", objective, [1] * 4, 0, stiffness, seen)


def gaussian_process(rng: Generator, size: int) -> Batch:
    distances = np.subtract.outer(np.arange(10.0), np.arange(10.0)) ** 2

    def objective(p: Array, y: Array) -> Array:
        covariance = p[0] * jnp.exp(-distances / p[1]) + p[2] * jnp.eye(10)
        return -stats.multivariate_normal.logpdf(y, jnp.zeros(10), covariance)

    y = np.sin(np.arange(10) / 2) + 0.3 * rng.standard_normal((size, 10))
    return _batch("A Gaussian process, uneven", objective, [1, 5, 0.1], 1e-3, y)


def trimmed_fit(rng: Generator, size: int) -> Batch:
    def objective(w: Array, a: Array, b: Array) -> Array:
        return jnp.sum(jnp.sort((a @ w - b) ** 2)[:25])

    a = rng.standard_normal((size, 30, 3))
    b = a.sum(axis=2) + 0.1 * rng.standard_t(2, (size, 30))
    return _batch("Trimmed least squares, by a sort", objective, [0.5] * 3, 0, a, b)


def batches(size: int) -> list[Batch]:
    makers = box_qp, quadratic_form, ridge_logistic, ridge_by_norm, student, gamma, probit
    makers += interpolation, recursion, scan_over_rows, factors, softmax, linear_solve
    makers += gaussian_process, trimmed_fit
    return [make(np.random.default_rng(seed), size) for seed, make in enumerate(makers)]
