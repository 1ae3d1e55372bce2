"""A call that works with L-BFGS-B works here, and is no less right."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jax_sdprp import scipy_method

pytestmark = pytest.mark.usefixtures("precision")


def solve(fun, x0, **keywords):
    result = optimize.minimize(fun, x0, method=scipy_method, **keywords)
    assert result.success, result.message
    return result


def test_differences_follow_a_small_parameter():
    assert_allclose(
        solve(lambda x: np.log1p((x / 1e-9 - 1) ** 2), [5e-10], bounds=[(0, None)]).x, 1e-9, 1e-6
    )
    relative = {"finite_diff_rel_step": 1e-4}
    assert_allclose(solve(lambda x: np.log(x / 2e-6) ** 2, [1e-6], options=relative).x, 2e-6, 1e-6)


def test_a_tiny_start_is_not_taken_for_a_tiny_parameter():
    assert_allclose(solve(lambda x: (x - 3) ** 2, [1e-12], bounds=[(1e-12, None)]).x, 3, 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("total", ["f", "d"])
def test_float32_behind_a_python_float(dtype, total):
    for x0 in ([0, 0, 0], [1, 1, 1], [0.3, 7.1, -2.2]):
        result = solve(
            lambda x: float(np.sum((x.astype("f") - 3) ** 2, dtype=total)), np.array(x0, dtype)
        )
        assert_allclose(result.x, 3, atol=1e-4)


@pytest.mark.parametrize("gradient", [False, True])
def test_a_large_f_with_default_options(gradient):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((100, 3)), 1e3 * rng.standard_normal(100)
    jac = (lambda x: 2 * a.T @ (a @ x - b)) if gradient else None
    result = solve(lambda x: np.sum((a @ x - b) ** 2), np.zeros(3), jac=jac)
    assert_allclose(result.x, np.linalg.lstsq(a, b)[0], rtol=1e-6)
    assert result.nfev < 500


def test_without_a_tolerance_a_tiny_objective_is_solved():
    assert_allclose(solve(lambda x: 1e-12 * optimize.rosen(x), [-1.2, 1, 0.5]).x, 1, atol=1e-5)


def test_what_callers_pass_and_read():
    curvature, options = np.array([1.0, 4, 9]), {"disp": True, "iprint": -1, "maxls": 50}
    bounds = [(np.nan, np.nan), (-5, np.nan), (None, 5)]
    result = solve(
        lambda x: curvature @ (x - 1) ** 2 / 2,
        [3, 2, -1],
        bounds=bounds,
        constraints={},
        options=options,
    )
    assert isinstance(result.hess_inv, optimize.LbfgsInvHessProduct)
    assert_allclose(result.hess_inv.todense(), np.diag(1 / curvature), atol=0.05)
    assert solve(lambda x: x @ x, np.zeros(3)).hess_inv.todense().shape == (3, 3)


def random_call(rng):
    """Arguments for `optimize.minimize`, and the objective in float64."""
    a, b = rng.standard_normal((8, 3)), rng.standard_normal(8)
    scale, shift, quartic = 10 ** rng.uniform(-3, 4), *rng.choice([0.0, 1.0], 2).tolist()

    def exact(x, b=b, xp=np):
        return scale * (
            xp.sum((xp.asarray(a) @ xp.asarray(x) - xp.asarray(b)) ** 2)
            + quartic * xp.sum(xp.asarray(x) ** 4)
            + 100 * shift
        )

    def slope(x, b=b):
        return scale * (2 * a.T @ (a @ x - b) + 4 * quartic * x**3)

    forms = [
        exact,
        lambda *i: float(exact(*i)),
        lambda *i: np.array([exact(*i)]),
        lambda x, b=b: exact(x, b, jnp),
    ]
    fun = forms[rng.integers(4)]
    gradients = [
        (fun, None),
        (fun, "3-point"),
        (fun, slope),
        (lambda *i: (fun(*i), list(slope(*i))), True),
    ]
    low, high = rng.uniform(-1, 0, 3), rng.uniform(0, 1, 3)
    boxes = [
        None,
        optimize.Bounds(low, high),
        np.c_[low, high],
        [(low[0], None), (0.5, 0.5), (None, high[2])],
    ]
    options = [{}, {"maxcor": 10, "maxls": 30}, {"maxiter": 1e3, "ftol": 0}, {"gtol": 1e-3 * scale}]
    keywords = {"bounds": boxes[rng.integers(4)], "options": options[rng.integers(4)]}
    keywords["fun"], keywords["jac"] = gradients[rng.integers(4)]
    return {"x0": 2 * rng.standard_normal(3), "args": (b,)[: rng.integers(2)], **keywords}, exact


def test_random_calls_succeed_and_end_no_higher(precision):
    for seed in range(60):
        call, exact = random_call(np.random.default_rng(seed))
        theirs, ours = (
            optimize.minimize(**call, method="L-BFGS-B"),
            optimize.minimize(**call, method=scipy_method),
        )
        assert ours.success, f"{seed}: {ours.message}"
        assert exact(ours.x) <= exact(theirs.x) * (1 + 1e-6), seed
        assert set(theirs) == set(ours)
