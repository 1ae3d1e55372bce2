"""`scipy_method` on NumPy objectives. Most have three variables, and so share one program."""

import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

from jax_sdprp import form, scipy_method
from jax_sdprp.compiling import cache

X0 = np.array([-1.2, 1.0, 0.3])
BOX = Bounds([-2.0, -2.0, 0.2], [0.6, 2.0, 2.0])
CENTRE = np.array([-1.0, 0.5, 3.0])
FORMS = {
    "callable": (rosen, rosen_der),
    "paired": (lambda x: (rosen(x), rosen_der(x)), True),
    "differences": (rosen, None),
}
every_form = pytest.mark.parametrize(("fun", "jac"), FORMS.values(), ids=FORMS)


def solve(fun, x0=X0, **keywords):
    return optimize.minimize(fun, x0, method=scipy_method, **keywords)


def bowl(x, centre=CENTRE):
    return ((x - centre) ** 2).sum()


def recording(function, points):
    def recorded(x):
        points.append(x)
        return function(x)

    return recorded


def optimality(x, box=BOX):
    return abs(np.clip(-rosen_der(x), box.lb - x, box.ub - x)).max()


@every_form
def test_agrees_with_lbfgsb(fun, jac):
    expected = optimize.minimize(rosen, X0, jac=rosen_der, bounds=BOX, tol=1e-14)
    result = solve(fun, jac=jac, bounds=BOX)
    assert type(result) is OptimizeResult
    assert (result.success, result.status) == (True, 0)
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert result.fun == rosen(result.x)
    assert_allclose(result.jac, rosen_der(result.x), atol=1e-6)
    assert set(expected) == set(result)
    assert result.x.flags.writeable
    assert type(result.nit) is type(result.nfev) is type(result.njev) is int


@every_form
def test_calls_are_counted_and_get_numpy_points_inside_the_box(fun, jac):
    points, gradients = [], []
    jac = recording(jac, gradients) if callable(jac) else jac
    result = solve(recording(fun, points), [5, -7, 0], jac=jac, bounds=BOX)
    assert result.nfev == len(points)
    assert result.njev == len(gradients) or not callable(jac)
    assert_array_equal(points[0], [0.6, -2, 0.2])
    for x in points + gradients:
        assert type(x) is np.ndarray
        assert ((BOX.lb <= x) & (x <= BOX.ub)).all()


@every_form
def test_functions_may_overwrite_x(fun, jac):
    def vandal(x):
        output = fun(x)
        x[:] = np.nan
        return output

    result = solve(vandal, jac=jac, bounds=BOX, callback=lambda x: x.fill(np.nan))
    assert optimality(result.x) <= 1e-5


@every_form
@pytest.mark.parametrize("maxfun", [1, 2, 4, 9, 23])
def test_maxfun_holds(fun, jac, maxfun):
    points = []
    result = solve(recording(fun, points), jac=jac, options={"maxfun": maxfun})
    assert result.nfev == len(points) <= maxfun
    assert (result.success, result.status) == (False, 1)
    assert "maxfun" in result.message
    assert result.fun == rosen(result.x) <= rosen(X0)


@pytest.mark.parametrize("maxiter", [0, 3])
def test_maxiter_holds(maxiter):
    result = solve(rosen, jac=rosen_der, options={"maxiter": maxiter})
    assert (result.nit, result.status) == (maxiter, 1)


@every_form
@pytest.mark.parametrize("error", [KeyError("mine"), StopIteration(), AttributeError("mine")])
@pytest.mark.parametrize("call", [1, 3])
def test_an_exception_arrives_as_itself(fun, jac, error, call):
    points = []

    def failing(x):
        if len(points) == call:
            raise error
        return fun(x)

    with pytest.raises(type(error)) as caught:
        solve(recording(failing, points), jac=jac)
    assert caught.value is error


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, CENTRE),
        ([(0, None), (None, None), (None, 2)], [0, 0.5, 2]),
        (np.array([[0, np.inf], [-np.inf, np.inf], [0, 2]]), [0, 0.5, 2]),
        ([(np.zeros(1), np.ones(1))] * 3, [0, 0.5, 1]),
        ([(0, 1)], [0, 0.5, 1]),
        (Bounds(0, 1), [0, 0.5, 1]),
        (Bounds(ub=[0, 0, 1], keep_feasible=True), [-1, 0, 1]),
        (Bounds(2, 2), [2, 2, 2]),
    ],
)
def test_every_form_of_bounds(bounds, expected):
    result = solve(bowl, bounds=bounds)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-5)


def test_args_reach_fun_and_jac_untouched():
    table = {"centre": CENTRE}

    def fun(x, given):
        assert given is table
        return np.array([bowl(x, given["centre"])])

    result = solve(fun, args=table, jac=lambda x, given: list(2 * (x - given["centre"])))
    assert_allclose(result.x, CENTRE, atol=1e-5)


def test_tol_sets_gtol_and_gtol_wins():
    tight = solve(rosen, jac=rosen_der, bounds=BOX, tol=1e-11)
    loose = solve(rosen, jac=rosen_der, bounds=BOX, tol=1e-11, options={"gtol": 1.0})
    assert optimality(tight.x) <= 1e-11 < optimality(loose.x) <= 1.0


@pytest.mark.slow
def test_maxcor_changes_the_path_and_not_the_answer():
    default = solve(rosen, jac=rosen_der)
    result = solve(rosen, jac=rosen_der, options={"maxcor": 0})
    assert result.nfev != default.nfev
    assert_allclose(result.x, 1, atol=1e-4)


def test_both_callback_conventions_see_every_iterate():
    points, results = [], []
    result = solve(rosen, jac=rosen_der, callback=points.append)
    solve(
        rosen,
        jac=rosen_der,
        callback=lambda intermediate_result: results.append(intermediate_result),
    )
    assert len(points) == result.nit
    assert_array_equal(points[-1], result.x)
    assert_array_equal([r.x for r in results], points)
    assert [r.fun for r in results] == [rosen(x) for x in points]


def test_stop_iteration_ends_the_solve_as_in_lbfgsb():
    def stop(x):
        raise StopIteration

    expected = optimize.minimize(rosen, X0, method="L-BFGS-B", callback=stop)
    result = solve(rosen, callback=stop)
    for name in ("success", "status", "message", "nit"):
        assert result[name] == expected[name]


def test_float64_is_used_and_the_setting_is_left_alone(float32):
    assert_allclose(solve(rosen, jac=rosen_der, tol=1e-11).x, 1, atol=1e-10)
    assert not jax.config.jax_enable_x64


def test_an_option_without_meaning_warns_at_the_caller_and_changes_nothing():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: xtol") as caught:
        result = solve(rosen, bounds=BOX, options={"xtol": 0.5, "maxls": 5})
    assert caught[0].filename == __file__
    assert optimality(result.x) <= 1e-5
    assert solve(bowl, options={"ftol": 0}).success


def test_a_hessian_warns():
    with pytest.warns(RuntimeWarning, match=r"Hessian information \(hess\)"):
        solve(bowl, hess=optimize.rosen_hess)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"constraints": {"type": "eq", "fun": sum}}, "constraints were given"),
        ({"constraints": [optimize.LinearConstraint(X0, 0, 1)]}, "constraints were given"),
        ({"bounds": [(0, 1)] * 2}, "each of the 3 entries"),
        ({"bounds": (0, 1)}, "bounds must be"),
        ({"bounds": [(0, 1), (3, 2), (0, 1)]}, r"bounds\[1\] = \(3.0, 2.0\)"),
        ({"x0": [0, np.nan, 0]}, r"x0\[1\] = nan"),
        ({"options": {"gtol": np.nan}}, "gtol = nan"),
        ({"options": {"ftol": "tight"}}, "ftol = 'tight'"),
        ({"options": {"maxiter": np.nan}}, "maxiter = nan"),
        ({"jac": lambda x: [None] * 3}, "from jac must hold 3"),
        ({"options": {"maxcor": 1.5}}, "maxcor = 1.5"),
        ({"options": {"eps": [1, 2]}}, "eps has shape"),
        ({"jac": lambda x: x[:2]}, "from jac must hold 3"),
        ({"jac": True}, "With jac=True"),
        ({"fun": lambda x: x}, "must return a real scalar"),
        ({"callback": 3}, "callback must be callable"),
    ],
)
def test_errors_name_the_argument(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**{"fun": bowl, **keywords})


@pytest.mark.parametrize(
    ("fun", "jac", "message"),
    [
        (lambda x: np.nan, None, "The objective is not finite"),
        (lambda x: 1.0, lambda x: [1, np.inf, 1][: len(x)], "gradient is not finite in x0[1]"),
        (bowl, lambda x: 2 * (CENTRE - x), "Stalled"),
        (np.sum, np.ones_like, "unbounded"),
        (lambda x: 1e17 + bowl(x), None, "too coarse"),
    ],
)
def test_a_failure_has_status_two_and_a_reason(fun, jac, message):
    result = solve(fun, jac=jac)
    assert (result.success, result.status) == (False, 2)
    assert message in result.message


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e3, 0), (1e6, 0), (1, 1e6)])
def test_differences_reach_gtol_in_the_true_gradient(scale, offset):
    result = solve(lambda x: scale * rosen(x) + offset)
    assert result.success
    assert abs(scale * rosen_der(result.x)).max() <= 2e-5


def test_differences_skip_fixed_variables_and_fit_in_narrow_boxes():
    box = Bounds([0.25, 1.0, 0.0], [0.25, np.nextafter(1, 2), 1e-9])
    points = []
    result = solve(recording(bowl, points), bounds=box, tol=1e-12)
    assert all(((box.lb <= x) & (x <= box.ub)).all() for x in points)
    assert result.success
    assert result.x[2] == 1e-9
    assert np.isnan(result.jac[0])
    assert solve(bowl, bounds=Bounds(X0, X0)).nfev == 1


@pytest.mark.parametrize(
    ("option", "steps"), [("eps", [1e-3] * 3), ("finite_diff_rel_step", [1.2e-3, 1e-3, 3e-4])]
)
def test_the_difference_step_can_be_chosen(option, steps):
    points = []
    solve(recording(rosen, points), options={option: 1e-3, "maxiter": 0})
    assert_allclose(points[1:4] - X0, np.diag(steps))


def test_workers_evaluate_the_differences():
    points = []

    def workers(function, batch):
        points.extend(batch)
        return map(function, batch)

    result = solve(bowl, options={"workers": workers})
    assert len(points) == result.nfev - result.njev
    assert_allclose(result.x, CENTRE, atol=1e-5)


def test_differences_widen_for_a_float32_objective():
    assert_allclose(solve(lambda x: np.float32(bowl(x))).x, CENTRE, atol=1e-4)


def test_a_large_problem():
    centre, weights = np.linspace(-1, 2, 3000), np.linspace(1, 50, 3000)
    result = solve(
        lambda x: (weights @ (x - centre) ** 2, 2 * weights * (x - centre)),
        np.zeros(3000),
        jac=True,
        bounds=Bounds(0, 1),
    )
    assert_allclose(result.x, centre.clip(0, 1), atol=1e-5)


def test_basinhopping_finds_the_global_minimum_without_compiling_again(compilations):
    def wells(x):
        return np.sum(x**2 + 1 - np.cos(2 * np.pi * x))

    local = {"method": scipy_method, "bounds": Bounds(-3, 3)}
    optimize.basinhopping(wells, [2, -2, 1], 60, 0.3, 1.0, local, rng=0)
    compilations.clear()
    result = optimize.basinhopping(wells, [2, -2, 1], 60, 0.3, 1.0, local, rng=0)
    assert_allclose(result.x, 0, atol=1e-5)
    assert result.minimization_failures == 0
    assert not compilations


@pytest.mark.parametrize("option", [{"gtol": -1}, {"ftol": -1}, {"maxiter": -1}, {"maxfun": 0}])
def test_options_below_their_range_end_as_with_lbfgsb(option):
    ours, theirs = (
        optimize.minimize(rosen, [0.0, 0], method=method, jac=rosen_der, options=option)
        for method in (scipy_method, "L-BFGS-B")
    )
    assert ours.status == theirs.status
    assert ours.fun == rosen(ours.x) <= (1e-10 if theirs.success else 1)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_a_callback_may_be_annotated_with_a_name_that_is_not_defined():
    seen = []

    def callback(intermediate_result: OnlyForTypeCheckers):  # noqa: F821
        seen.append(intermediate_result.fun)

    assert solve(rosen, jac=rosen_der, callback=callback).fun == seen[-1]


def test_the_solver_stays_on_the_cpu_beside_an_accelerator(monkeypatch, pytestconfig):
    if pytestconfig.getoption("accelerator"):
        pytest.skip("the imitation of a GPU takes the place of the CPU too")
    forms, program = [], cache.program
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(
        cache, "program", lambda *a, **k: forms.append(form.is_accelerated()) or program(*a, **k)
    )
    result = solve(rosen, jac=lambda x: forms.append(form.is_accelerated()) or rosen_der(x))
    assert result.success and forms[:2] == [True, False]  # the user's calls are left alone
    assert forms.count(True) == result.njev
