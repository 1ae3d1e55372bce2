"""float32, and indifference to scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

from benchmarks.problems import rounding
from benchmarks.problems.random_qps import known_qp
from benchmarks.problems.sparse_nnls import sparse_nnls
from jax_sdprp import SDPRP, Status, minimize, minimize_batch
from tests.support import (
    all_methods,
    both_memories,
    memories_and_precisions,
    methods_and_precisions,
    quadratic,
    rosenbrock,
)

pytestmark = pytest.mark.slow

N = 100_000


def assert_stops_soon_and_near(result, expected, atol, evaluations=600):
    assert np.all(result.success), result.message
    assert np.max(result.nfev) < evaluations
    assert_allclose(result.x, np.broadcast_to(expected, result.x.shape), atol=atol)


def squares(x, a, b, weight):
    return weight * jnp.sum((jnp.matmul(a, x, precision="highest") - b) ** 2)


@both_memories
@pytest.mark.usefixtures("float32")
def test_sums_and_means_over_many_points(method):
    for seed, weight in enumerate([1.0, 1 / N, 1.0, 1e3]):
        rng = np.random.default_rng(seed)
        a = rng.standard_normal((N, 5), np.float32) + np.float32(seed % 2)
        b = a @ np.float32([3, 0, -1, 0.01, 20]) + rng.standard_normal(N, np.float32)
        expected = scipy.optimize.nnls(np.float64(a), np.float64(b))[0]
        result = minimize(squares, jnp.ones(5), args=(a, b, weight), lower=0, method=method)
        assert_stops_soon_and_near(result, expected, 1e-4)


@both_memories
@pytest.mark.usefixtures("float32")
def test_a_long_sum_whose_minimiser_is_near_zero(method):
    def spread(x, data):
        return jnp.sum((x[:, None] - data) ** 2)

    for seed, scale in enumerate([1.0, 1.0, 1.0, 100.0, 0.1]):
        data = np.float32(scale) * np.random.default_rng(seed).standard_normal((4, N), np.float32)
        data[0] -= data[0].mean()
        result = minimize(spread, jnp.ones(4), args=(data,), method=method)
        assert_stops_soon_and_near(result, data.mean(axis=1, dtype=float), 2e-6 * scale)


@pytest.mark.usefixtures("float32")
def test_a_long_sum_from_a_start_too_tiny_to_show_its_noise():
    _, spread, starts, data, is_wrong = rounding.tiny_starts(np.random.default_rng(0), 20)
    result = minimize_batch(spread, np.float32(starts), args=(np.float32(data),))
    assert result.success.all(), result.message
    assert not is_wrong(result.x).any()


@both_memories
@pytest.mark.usefixtures("float32")
def test_logistic_regression_over_many_points(method):
    rng = np.random.default_rng(0)
    a = rng.standard_normal((N, 3), np.float32)
    y = np.float32(rng.random(N) < scipy.special.expit(a @ [1, 0, -2]))
    expected = scipy.optimize.root(lambda w: a.T @ (scipy.special.expit(a @ w) - y), np.zeros(3)).x

    def loss(w, a, y):
        z = jnp.matmul(a, w, precision="highest")
        return jnp.sum(jnp.logaddexp(0, z) - y * z)

    result = minimize(loss, jnp.zeros(3), args=(a, y), method=method)
    assert_stops_soon_and_near(result, expected, 1e-5)


@memories_and_precisions
def test_scaling_and_shifting_f_changes_nothing(method, precision):
    starts = np.random.default_rng(0).uniform(-2, 2, (40, 2)).astype(precision)

    def fun(x, scale, shift):
        return scale * rosenbrock(x - 0.1) + shift

    solve = jax.jit(jax.vmap(lambda x, a: minimize(fun, x, args=a, method=method), (0, None)))
    for change in [(1.0, 0.0), (1e6, 0.0), (1.0, 1e6), (1.0, -1e6), (1e17, 0.0), (1e6, 1e6)]:
        assert_stops_soon_and_near(solve(starts, change), 1.1, 1e-3, 1500)


@memories_and_precisions
def test_a_first_gradient_of_1e20(method, precision):
    result = minimize(lambda x: jnp.sum(jnp.exp(x) - 2 * x), [46.0, 0.0], method=method)
    assert_stops_soon_and_near(result, np.log(2), 1e-5)


def test_units_that_differ_by_a_million(precision):
    units = np.array([1e-3, 1e3], precision)
    starts = units * np.random.default_rng(0).uniform(-2, 2, (40, 2)).astype(precision)
    tol = 1e-9 if precision is np.float64 else None
    result = jax.vmap(lambda x: minimize(lambda x: rosenbrock(x / units), x, tol=tol))(starts)
    assert result.success.all(), result.message
    assert np.median(np.abs(result.x / units[None] - 1)) < 1e-2
    assert result.fun.max() < 1e-3


@memories_and_precisions
def test_a_start_a_million_away(method, precision):
    def fun(x):
        return jnp.sum(jnp.sqrt(1 + (x - 3) ** 2)) + (x[0] - x[1]) ** 2

    assert_stops_soon_and_near(minimize(fun, [1e6, -1e6], method=method), 3, 1e-4, 1500)


@memories_and_precisions
@pytest.mark.core
def test_a_minimiser_that_floats_cannot_hold(method, precision):
    result = minimize(lambda x: jnp.sum((x - 1e9 - 0.3) ** 2) * 1e3, [0.0, 2e9], method=method)
    assert_stops_soon_and_near(result, 1e9 + 0.3, 4 * np.spacing(precision(1e9)))


@memories_and_precisions
def test_linear_and_ignored_variables(method, precision):
    result = minimize(
        lambda x: 2 * x[0] - 1e-3 * x[1] + (x[2] - 1) ** 2,
        [0.0, 0.0, 0.0, 7.0],
        lower=-1e3,
        upper=1e4,
        method=method,
    )
    assert_stops_soon_and_near(result, [-1e3, 1e4, 1, 7], 1e-4)


@memories_and_precisions
def test_a_domain_edge_with_no_bound(method, precision):
    result = minimize(lambda x: jnp.sum(1e3 * x - jnp.log(x)), [5.0, 1e-6], method=method)
    assert_stops_soon_and_near(result, 1e-3, 1e-8)


@methods_and_precisions
def test_a_minimum_beyond_the_domain_edge_is_a_failure(method, precision):
    result = minimize(lambda x: jnp.where(x > 1, x, jnp.nan), 5.0, method=method)
    assert result.status == Status.STALLED
    assert 1 < result.x < 5


def test_a_fit_that_jams_on_kinks_short_of_its_minimum_is_seldom_a_success():
    rng = np.random.default_rng(0)
    a, y = rng.standard_normal((300, 30, 4)), rng.standard_normal((300, 30))
    result = minimize_batch(lambda x, a, y: jnp.sum(abs(a @ x - y)), np.ones((300, 4)), args=(a, y))
    duals = [
        scipy.optimize.linprog(b, A_eq=m.T, b_eq=[0] * 4, bounds=(-1, 1))
        for m, b in zip(a, y, strict=True)
    ]
    short = result.fun > (1 + 1e-5) * np.array([-dual.fun for dual in duals])
    assert 5 * np.sum(short & result.success) < np.sum(short)  # about one in thirty is


@memories_and_precisions
@pytest.mark.core
def test_a_kink_is_not_taken_for_rounding(method, precision):
    def fun(x):
        return 10 * jnp.abs(x[0] - 2 * x[1]) + (x[0] + x[1] - 30) ** 2 / 100

    starts = np.random.default_rng(0).uniform(-5, 5, (40, 2)).astype(precision)
    result = jax.vmap(lambda x: minimize(fun, x, method=method))(starts)
    assert np.all(result.success | (result.status == Status.STALLED) | (result.nfev >= 10_000))
    assert np.all(~result.success | (result.fun < 1e-3))
    assert result.fun.max() < 20 < jax.vmap(fun)(starts).mean()  # each has come down to the kink


@both_memories
@pytest.mark.usefixtures("float32")
def test_ill_conditioned_quadratics_whose_value_cancels_to_zero(method):
    def solve(hessian, linear, floor):
        return minimize(
            lambda x: quadratic(x, hessian, linear) - floor, jnp.ones(20), method=method
        )

    solve = jax.jit(solve)
    for seed in range(20):
        (hessian, _), *_, solution = known_qp(np.random.default_rng(seed), 20, 1e3)
        linear = hessian @ solution
        result = solve(*map(np.float32, (hessian, linear, -linear @ solution / 2)))
        assert_stops_soon_and_near(result, solution, 2e-3, 3000)


@pytest.mark.usefixtures("float32")
def test_a_restart_from_the_answer_succeeds_again():
    def fun(x):
        return 1e4 * rosenbrock(x - 0.1) + jnp.sum(x)

    first = minimize(fun, [-1.2, 1.0, 0.0])
    again = minimize(fun, first.x)
    assert first.status == again.status == Status.WORKING_PRECISION
    assert_allclose(again.x, first.x, atol=1e-3)


@all_methods
@pytest.mark.usefixtures("float32")
def test_an_explicit_tolerance_is_never_waived(method):
    result = minimize(lambda x: (x - 0.1) ** 2 + x * x * x * x, 3.0, tol=1e-12, method=method)
    assert result.success == (result.optimality <= 1e-12)
    result = minimize(lambda x: rosenbrock(x) + jnp.sum(x), [0.0] * 4, tol=1e-12, method=method)
    assert result.status == Status.STALLED
    assert "jax_enable_x64" in result.message


@pytest.mark.usefixtures("float32")
def test_many_variables_of_many_scales():
    rng = np.random.default_rng(0)
    target = np.float32(rng.standard_normal(20_000) * 10 ** rng.uniform(-2, 2, 20_000))

    def fun(x, target):
        return 1e3 * (jnp.sum((x - target) ** 2) + jnp.sum(jnp.diff(x) ** 2))

    result = minimize(fun, jnp.zeros(20_000), args=(target,), method=SDPRP())
    bands = np.array([[-1.0], [3.0], [-1.0]]) * np.ones(20_000)
    bands[1, [0, -1]] = 2
    assert_stops_soon_and_near(result, scipy.linalg.solve_banded((1, 1), bands, target), 1e-4)


def test_a_tiny_objective_is_told_that_the_start_met_its_tol():
    result = minimize(lambda x: 1e-9 * (x - 3) ** 2, 0.0, tol=1e-5)
    assert (result.success, result.nit) == (True, 0)
    assert "start already met it" in result.message
    assert_allclose(minimize(lambda x: 1e-9 * (x - 3) ** 2, 0.0, tol=1e-16).x, 3)


@pytest.mark.usefixtures("float32")
def test_checks_do_not_keep_a_search_in_noise_from_failing():
    _, spread, starts, data, is_wrong = rounding.long_sums(np.random.default_rng(0), 30)
    result = minimize_batch(spread, np.float32(starts), args=(data,))
    assert result.success.all() and not is_wrong(result.x).any()
    assert np.mean(result.nfev) < 250


def test_float32_ends_a_large_fit_on_uneven_columns_about_as_soon_as_float64():
    counts = {}
    for dtype in (np.float32, np.float64):
        with jax.enable_x64(dtype is np.float64):
            problem = sparse_nnls(seed=1, lognormal=True)
            result = minimize(problem.objective, problem.x0.astype(dtype), lower=0)
        assert result.success
        counts[dtype] = int(result.nfev)
    assert counts[np.float32] < 1.5 * counts[np.float64]


@pytest.mark.usefixtures("float32")
def test_gains_below_the_noise_in_f_are_followed_along_a_valley():
    """A close fit of Bennett's model, whose valley falls by a quarter of f."""
    rng, t = np.random.default_rng(0), np.linspace(7.5, 12.5, 150)

    def residuals(b, t, y):
        return b[0] * (b[1] + t) ** (-1 / b[2]) - y

    truth = np.array([2500, 47, 0.93])
    y = residuals(truth, t, 0) + 0.002 * rng.standard_normal(t.size)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    least = 2 * scipy.optimize.least_squares(residuals, truth, args=(t, y), **tight).cost
    starts = np.float32([1500, 45, 0.85] * (1 + 0.02 * rng.standard_normal((16, 3))))
    result = minimize_batch(
        lambda b: jnp.sum(residuals(b, np.float32(t), np.float32(y)) ** 2), starts, lower=0
    )
    values = [np.sum(residuals(b, t, y) ** 2) for b in np.float64(result.x)]
    assert np.median(values) < 1.1 * least
