"""Objectives on which a fixed rule for the step goes wrong. Each has one variable or three."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from jax_sdprp import scipy_method


def solve(fun, x0, **keywords):
    return optimize.minimize(fun, np.atleast_1d(x0), method=scipy_method, **keywords)


def solved(fun, x0, **keywords):
    result = solve(fun, x0, **keywords)
    assert result.success, result.message
    return result


@pytest.mark.parametrize(("centre", "width"), [(1e6, 1), (-1e9, 1), (1e3, 1e-3), (1, 1e-5)])
@pytest.mark.slow
def test_a_narrow_feature_far_from_zero(centre, width):
    def peaks(u):
        return -np.exp(-(u**2) / 2) - np.exp(-((u - 1.5) ** 2) / 2) / 2

    result = solved(lambda x: peaks((x - centre) / width), centre - width)
    assert_allclose((result.x - centre) / width, 0.30690, atol=3e-4)


@pytest.mark.parametrize("x0", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("on_bound", [False, True])
def test_cancellation_near_a_small_start(x0, on_bound):
    bounds = [(x0, None)] if on_bound else None
    result = solved(lambda x: (np.log(1 + x) / x - 0.8) ** 2, x0, bounds=bounds)
    assert_allclose(result.x, 0.53855, atol=1e-4)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: np.sum(np.cosh(x) - 1), [0.2, -0.1, 0.05]),
        (lambda x: np.sum(np.cosh(x) - 1), [1e-3, 1e-5, -0.1]),
        (lambda x: (5 + x - (5 + 1e-9)) ** 2 + 0.1 * x**2, [2e-9]),
    ],
)
def test_a_minimum_at_zero_costs_about_what_it_does_at_one(fun, x0):
    points = []
    result = solved(lambda x: points.append(x) or fun(x), x0)
    assert_allclose(result.x, 0, atol=1e-8)
    assert result.nfev <= 2.5 * solved(lambda x: fun(x - 1), np.add(x0, 1)).nfev
    assert np.abs(points).max() < 1


@pytest.mark.parametrize("bounds", [None, [(1, 4)]])
@pytest.mark.parametrize("seed", range(6))
def test_noise_that_hides_the_minimum_is_a_failure_that_says_so(seed, bounds):
    rng = np.random.default_rng(seed)

    def chance(x):
        return 0.8 - 0.6 * np.exp(-((x - 2) ** 2) / 2)

    assert_allclose(solved(chance, 1.0, bounds=bounds).x, 2, atol=1e-6)
    result = solve(lambda x: np.mean(rng.random(1000) < chance(x)), 1.0, bounds=bounds)
    assert (result.success, result.status) == (False, 2)
    assert "Noise" in result.message


@pytest.mark.parametrize("noise", [1e-9, 1e-6])
def test_slight_noise_is_stepped_over(noise):
    rng = np.random.default_rng(0)
    result = solved(lambda x: [1, 3, 9] @ (x - 1) ** 2 + noise * rng.normal(), [3, 2, -1])
    assert_allclose(result.x, 1, atol=noise**0.5)


@pytest.mark.parametrize("x0", [1e-10, 1e-300, 0])
def test_a_start_beside_a_maximum(x0):
    assert_allclose(abs(solved(lambda x: (x**2 - 1) ** 2, x0).x), 1, atol=1e-7)


@pytest.mark.parametrize("x0", [1e-6, 0])
@pytest.mark.slow
def test_progress_to_a_kink_is_kept(x0):
    assert_allclose(abs(solve(lambda x: abs(x**2 - 2), x0).x), 2**0.5, atol=1e-8)


def test_a_kink_is_not_blurred():
    result = solved(lambda x: np.sum((x - [0.005, 2, -1]) ** 2 + 0.5 * abs(x)), [3, 2.5, -2])
    assert_allclose(result.x, [0, 1.75, -0.75], atol=1e-5)


def test_a_variable_without_effect_stays():
    assert_allclose(solved(lambda x: (x[0] - 1) ** 2 + 5, [3, 2, -1]).x, [1, 2, -1], atol=1e-7)


def test_a_whole_solve_costs_less_than_twice_lbfgsbs_calls():
    """As a geometric mean: a single solve's cost turns on its rounding."""
    ratios = []
    for start in np.random.default_rng(0).uniform(-2, 2, (12, 3)):
        theirs = optimize.minimize(optimize.rosen, start, method="L-BFGS-B")
        ours = solved(optimize.rosen, start)
        assert ours.fun <= max(theirs.fun, 1e-10)  # forward differences leave both at 1e-11
        ratios.append(ours.nfev / theirs.nfev)
    assert np.mean(np.log(ratios)) < np.log(2)


def regression(seed, rows, columns):
    rng = np.random.default_rng(seed)
    a = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    return a, a @ rng.normal(size=columns) + rng.normal(size=rows)


def piecewise_linear(loss, a, y):
    """The objective, and its least value as a linear program in x and bounds t on the losses."""
    if loss == "hinge":
        a, y = a * np.sign(y)[:, None], np.ones_like(y)
    slopes = {"quantile": (0.8, -0.2), "hinge": (1, 0)}.get(loss, (1, -1))
    total = np.max if loss == "minimax" else np.sum
    t = np.ones((y.size, 1)) if loss == "minimax" else np.eye(y.size)
    least = optimize.linprog(
        np.r_[np.zeros(a.shape[1]), np.ones(t.shape[1])],
        np.vstack([np.hstack([-slope * a, -t]) for slope in slopes]),
        np.hstack([-slope * y for slope in slopes]),
        bounds=(None, None),
    )
    return lambda x: total(np.outer(slopes, y - a @ x).max(axis=0)), least.fun


@pytest.mark.parametrize("loss", ["quantile", "absolute", "minimax", "hinge"])
@pytest.mark.parametrize(
    "columns", [1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
def test_kinks_give_the_minimum_or_a_failure_that_names_them(loss, columns):
    for seed in range(4):
        fun, least = piecewise_linear(loss, *regression(seed, 301, columns))
        result = solve(fun, np.zeros(columns), options={"maxfun": 3000})
        if result.success:
            assert_allclose(result.fun, least, rtol=1e-9, atol=1e-12)
        else:  # or the calls have run out before a difference has met one
            assert "kink" in result.message or result.nfev == 3000


def test_a_lasso_ends_on_its_kinks():
    """With orthonormal columns, the answer is the soft threshold of Aᵀy."""
    a, target = np.linalg.qr(regression(0, 20, 3)[0])[0], np.array([0.3, 2, -0.1])
    result = solved(lambda x: np.sum((a @ (x - target)) ** 2) / 2 + abs(x).sum() / 2, [3, 2.5, -2])
    assert_allclose(result.x[1], 1.5, atol=1e-6)
    assert_allclose(result.x[[0, 2]], 0, atol=1e-12)


@pytest.mark.parametrize("bounds", [None, [(0, None)] * 3])
def test_a_kink_that_blocks_every_axis_is_no_minimum(bounds):
    """f rises along each axis from zero, but it falls along the diagonal, to 0 at ones."""

    def fun(x):
        return 5 * abs(x - np.roll(x, 1)).sum() + np.sum((x - 1) ** 2)

    result = solve(fun, np.zeros(3), bounds=bounds, options={"maxfun": 3000})
    assert result.fun < 1e-9 if result.success else "kink" in result.message


def test_roughness_without_kinks_is_not_taken_for_them():
    a, y = regression(0, 301, 3)
    least = np.linalg.lstsq(a, y)[0]
    for rough in (lambda f, x: np.round(f, 6), lambda f, x: f + 1e-7 * np.sin(1e12 * x.sum())):
        result = solved(lambda x, rough=rough: rough(np.sum((a @ x - y) ** 2), x), np.zeros(3))
        assert_allclose(result.x, least, atol=1e-3)


@pytest.mark.parametrize("slope", [15, 25, 40])
def test_entropy_on_a_bound_is_not_taken_for_a_kink(slope):
    slopes = np.array([0, slope, 2 * slope])
    result = solved(
        lambda x: np.sum(special.xlogy(x, x) + slopes * x), [1, 1, 1], bounds=[(0, None)] * 3
    )
    assert_allclose(result.x, np.exp(-1.0 - slopes), atol=1e-6)
