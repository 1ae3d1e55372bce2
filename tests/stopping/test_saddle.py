"""Points that a bound or the start put a solve on, and that are no minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jax_sdprp import Status, minimize
from tests.support import rosenbrock


@pytest.mark.slow
def test_a_bound_that_is_stationary_by_symmetry():
    def fun(t):
        return 10 * jnp.log(1 + 5 * t**2) + 50 * jnp.log(1 + 0.34 / (1 + 5 * t**2))

    for start in (1.0, 0.0, 30.0):
        assert_allclose(minimize(fun, start, lower=0).x, np.sqrt(0.36 / 5), rtol=1e-7)


@pytest.mark.core
@pytest.mark.slow
def test_a_stationary_start_in_any_units(precision):
    def fun(x, unit):
        return ((x / unit) ** 2 - 1) ** 2

    for unit in (1.0, 1e-3, 1e4):
        for lower, upper in [(0, 2 * unit), (-2 * unit, 0), (-np.inf, np.inf)]:
            result = minimize(fun, 0.0, lower=lower, upper=upper, args=(unit,))
            assert result.success
            assert_allclose(abs(result.x), unit, rtol=1e-5)


@pytest.mark.parametrize("lower", [0, -np.inf])
@pytest.mark.slow
def test_a_factorisation_from_zeros(lower):
    def fun(p, a):
        return jnp.sum((p["w"] @ p["h"] - a) ** 2)

    for rng in map(np.random.default_rng, range(10)):
        a = rng.random((6, 2)) @ rng.random((2, 5))
        result = minimize(
            fun, {"w": np.zeros((6, 2)), "h": np.zeros((2, 5))}, lower=lower, args=(a,)
        )
        assert result.success and result.fun < 1e-10


@pytest.mark.slow
def test_one_saddle_among_many_minima_under_vmap():
    def solve(signs):
        return minimize(lambda x: jnp.sum((x**2 + signs) ** 2), jnp.zeros(30))

    result = jax.vmap(solve)(1 - 2 * np.eye(30))
    assert result.success.all()
    assert_allclose(abs(result.x), np.eye(30), atol=1e-6)


def test_the_check_costs_nothing_without_a_zero_gradient_and_moves_no_idle_variable():
    plain = minimize(lambda x: rosenbrock(x[:2]), [-1.2, 1.1, 7.0], lower=[-9, -9, 7], upper=7)
    looked = minimize(lambda x: rosenbrock(x[:2]), [-1.2, 1.1, 7.0], lower=[-9, -9, 0], upper=7)
    assert plain.nit == looked.nit and plain.nfev < looked.nfev <= plain.nfev + 8
    assert looked.x[2] == 7


def test_an_infinite_slope_into_the_box(precision):
    result = minimize(lambda x: (x - 1) ** 2 - jnp.sqrt(x), 0.0, lower=0, upper=10)
    assert result.success
    assert_allclose(result.x, scipy.optimize.brentq(lambda x: 4 * (x - 1) - x**-0.5, 1, 2), 1e-5)


@pytest.mark.slow
def test_a_start_where_f_is_not_finite_on_a_bound():
    def fun(x):
        return x[0] - 2 * jnp.log(x[0]) + (1 - x[1]) * jnp.log(1 - x[1])

    result = minimize(fun, [0.0, 1.0], lower=0, upper=[None, 1], history=True, max_steps=50)
    assert_allclose(result.x, [2, 1 - np.exp(-1)], rtol=1e-7)
    assert np.isfinite(result.history.fun).all()
    assert minimize(fun, [0.0, 1.0], lower=0, upper=[None, 1], tol=1e-5).status == Status.NOT_FINITE


def test_an_infinite_slope_out_of_the_box_is_a_minimum():
    for start in (0.0, 1.0):
        result = minimize(lambda x: jnp.sqrt(x) + x, start, lower=0)
        assert result.success and result.x < 1e-8 and result.nfev < 150


def test_a_limit_that_comes_before_the_way_down_is_taken_is_no_success():
    def fun(x):
        return ((x[0] - 1) ** 2 - 1) ** 2 + jnp.cosh(x[1] - 3)

    results = jax.vmap(lambda limit: minimize(fun, [1.0, 1.0], max_steps=limit))(jnp.arange(60))
    assert results.success[-1]
    assert_allclose(results.fun[results.success], 1, atol=1e-6)


def test_no_limit_on_evaluations_gives_a_success_at_the_saddle():
    def fun(x):
        return x[0] * x[1] + jnp.sum(x**4)

    results = [minimize(fun, [0.0, 0.0], max_evals=limit) for limit in (*range(1, 12), 999)]
    assert results[-1].success
    assert all(result.fun < -0.12 for result in results if result.success)
