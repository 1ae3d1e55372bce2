"""A call that works with L-BFGS-B works here, and is no less right."""

from fractions import Fraction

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


@pytest.mark.parametrize("jac", [None, optimize.rosen_der])
def test_ftol_ends_the_solve_once_it_has_held_for_a_few_iterations(jac):
    def run(ftol):
        values, options = [], {"ftol": ftol}

        def note(intermediate_result):
            values.append(intermediate_result.fun)

        fun = lambda x: optimize.rosen(x) + 1e3  # noqa: E731
        return solve(fun, [-1.2, 1, 0.3], jac=jac, options=options, callback=note), values

    (loose, values), (full, _) = run(1e-3), run(0)
    assert "ftol" in loose.message and 3 < loose.nit < full.nit
    assert (-np.diff(values[-4:]) <= 1e-3 * np.array(values[-4:-1])).all()


def test_ftol_waits_for_a_variable_that_starts_tiny():
    result = solve(lambda x: np.sum((x - 3) ** 2), [1e-9, 5, 4], options={"ftol": 1e-6})
    assert_allclose(result.x, 3, atol=1e-3)


@pytest.mark.parametrize("limit", [4.5, np.float32(4.5), np.array([5]), Fraction(9, 2)])
def test_a_limit_need_not_be_an_integer(limit):
    call = {"fun": optimize.rosen, "x0": [-1.2, 1, 0.3], "jac": optimize.rosen_der}
    theirs = optimize.minimize(**call, method="L-BFGS-B", options={"maxiter": limit})
    ours = optimize.minimize(**call, method=scipy_method, options={"maxiter": limit})
    assert ours.nit == theirs.nit == 5
    assert optimize.minimize(**call, method=scipy_method, options={"maxfun": limit}).nfev <= limit


@pytest.mark.parametrize("number", [float, Fraction])
def test_a_gradient_of_objects(number):
    def jac(x):
        return np.array([number(2 * (entry - 1)) for entry in x], object)

    assert_allclose(solve(lambda x: np.sum((x - 1) ** 2), [3, 2, -1], jac=jac).x, 1)


@pytest.mark.parametrize("seed", range(4))
def test_hess_inv_is_about_as_good_as_lbfgsbs(seed):
    a = np.random.default_rng(seed).standard_normal((5, 3))
    a = np.linalg.inv([[3, 0, 0], [1, 2, 0], [0, 0, 2]]) if seed == 0 else a.T @ a
    exact = np.linalg.inv(a + a.T)
    theirs, ours = (
        optimize.minimize(lambda x: x @ a @ x, [10, 20, 5], method=method).hess_inv.todense()
        for method in ("L-BFGS-B", scipy_method)
    )
    allowed = max(2 * np.linalg.norm(theirs - exact), 0.02 * np.linalg.norm(exact))
    assert np.linalg.norm(ours - exact) <= allowed


def test_a_wrong_gradient_leaves_f_within_rounding_of_the_start():
    call = {"jac": lambda x: -2 * x, "method": scipy_method, "options": {"maxiter": 20}}
    result = optimize.minimize(lambda x: np.sum((x - 1) ** 2), [2.0], **call)
    assert not result.success and result.fun <= 1 + 1000 * np.spacing(1.0)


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


@pytest.mark.slow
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
