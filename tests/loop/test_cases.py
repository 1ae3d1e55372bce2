"""Kinds of input that break other solvers."""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from benchmarks.problems.random_qps import lane
from jax_sdprp import SDPRP, PaperSDPRP, Status, minimize
from tests.support import (
    Recorder,
    all_methods,
    both_memories,
    both_methods,
    memories_and_precisions,
    methods_and_precisions,
    rosenbrock,
)


def assert_solved_or_says_so(result, method, expected, atol):
    """The paper's method may fail, but a success must be real."""
    assert result.success or isinstance(method, PaperSDPRP), result.message
    if result.success:
        assert_allclose(result.x, expected, atol=atol)


@methods_and_precisions
@pytest.mark.slow
@pytest.mark.core
def test_every_evaluation_is_inside_the_box(method, precision):
    c = np.linspace(-1, 2, 41, dtype=precision)
    fun = Recorder(lambda x: jnp.sum(jnp.sqrt(x) * (x - c)))
    for start in (0.01, -3.0, 7.0):
        result = minimize(
            fun, jnp.full(41, start), lower=1e-8, upper=1, method=method, max_evals=500
        )
        assert_solved_or_says_so(result, method, np.clip(c / 3, 1e-8, 1), 1e-4)
        points = np.vstack([fun.seen(), result.x])
        assert points.min() >= precision(1e-8)
        assert points.max() <= 1


@both_methods
@pytest.mark.slow
def test_integer_start_and_bounds(method, precision):
    box = {"lower": np.array([0, 0]), "upper": np.array([10, 10])}
    result = minimize(rosenbrock, np.array([5, 5]), method=method, **box)
    assert result.x.dtype == precision
    assert_solved_or_says_so(result, method, [1, 1], 1e-3)


@all_methods
@pytest.mark.core
@pytest.mark.slow
def test_a_trial_that_is_not_finite_is_a_step_too_long(method):
    rng = np.random.default_rng(0)
    features = np.column_stack([100 + 5 * rng.standard_normal(200), np.ones(200)])
    labels = 1.0 * (rng.random(200) < scipy.special.expit(features @ [0.2, -20]))

    def naive(w):
        p = 1 / (1 + jnp.exp(-(features @ w)))
        return -jnp.sum(labels * jnp.log(p) + (1 - labels) * jnp.log(1 - p))

    def stable_gradient(w):
        return features.T @ (scipy.special.expit(features @ w) - labels)

    assert not np.isfinite(naive(np.array([1.0, 0.0])))
    expected = scipy.optimize.root(stable_gradient, [0.2, -20], tol=1e-12).x
    assert_solved_or_says_so(minimize(naive, [0.0, 0.0], method=method), method, expected, 1e-3)


@methods_and_precisions
@pytest.mark.slow
def test_singular_on_a_bound(method, precision):
    result = minimize(lambda x: x - jnp.log(x), 5, lower=0, upper=10, method=method)
    assert_solved_or_says_so(result, method, 1, 1e-4)


@pytest.mark.slow
def test_many_variables_singular_on_or_beside_a_bound(precision):
    """A Poisson likelihood, and an entropy. Both have their minimum at y."""
    ys = (10 ** np.random.default_rng(0).uniform(-3, 3, (10, 100))).astype(precision)

    def fun(x, y, poisson):
        return jnp.sum(jnp.where(poisson, x - y * jnp.log(x), x * (jnp.log(x / y) - 1)))

    def solve(y, poisson, lower):
        return minimize(fun, jnp.ones(100), args=(y, poisson), lower=lower)

    solve = jax.jit(jax.vmap(solve, (0, None, None)))
    for poisson, lower in itertools.product([True, False], [0.0, 1e-8]):
        result = solve(ys, poisson, lower)
        assert result.success.all(), result.message
        assert_allclose(result.x, ys, rtol=1e-4)
        assert result.nfev.max() < 600


@both_methods
@pytest.mark.slow
def test_never_finite(method):
    result = minimize(lambda x: jnp.sum(x) * jnp.nan, [5.0, -5.0], lower=-1, upper=1, method=method)
    assert (result.success, result.status, result.nfev) == (
        False,
        Status.NOT_FINITE,
        1 + (method == SDPRP()),
    )
    assert "not finite" in result.message
    assert_array_equal(result.x, [1, -1])


@both_methods
def test_zero_at_the_start(method):
    result = minimize(lambda x: x @ x - 2, [1.0, 1.0], method=method)
    assert_solved_or_says_so(result, method, [0, 0], 1e-5)


@methods_and_precisions
@pytest.mark.slow
def test_a_wrong_gradient_is_a_failure(method, precision):
    def fun(x, shift, slope, offset):
        return x @ x + shift, slope * x + offset

    for wrong in [(0.0, 2.0, 1.0), (100.0, 2.0, 1.0), (0.0, -2.0, 0.0), (0.0, 0.0, 1.0)]:
        result = minimize(fun, [0.2, 0.2], args=wrong, value_and_grad=True, method=method)
        assert result.status == Status.STALLED, wrong
        assert "Check the gradient" in result.message
        assert result.nfev < 2000


@memories_and_precisions
@pytest.mark.slow
def test_unbounded_below(method, precision):
    kinds = [lambda x: -x[0], lambda x: (x[1] - 1) ** 2 - x[0], lambda x: -x @ x]
    kinds += [lambda x: -jnp.exp(x[0])]

    def fun(x, kind):
        return jax.lax.switch(kind, kinds, x)

    for kind in range(len(kinds)):
        result = minimize(fun, [1.0, 2.0], args=(kind,), lower=0, method=method)
        assert (result.success, result.status) == (False, Status.UNBOUNDED), kind
        assert np.isfinite([*result.x, result.fun]).all()
        assert result.nfev < 300


def test_a_far_bound_is_not_mistaken_for_none(precision):
    result = minimize(lambda x: -x, 0.0, lower=0, upper=1e35)
    assert (result.success, result.x) == (True, precision(1e35))


@memories_and_precisions
@pytest.mark.slow
def test_a_faint_slope_is_followed_to_a_bound_at_the_end_of_the_floats(method, precision):
    for far in np.finfo(precision).max / np.array([1e8, 1e3, 10], precision):
        result = minimize(
            lambda x: -1e-6 * jnp.sum(x), jnp.ones(3), lower=0, upper=far, method=method
        )
        assert result.success
        assert_array_equal(result.x, far)


@memories_and_precisions
@pytest.mark.slow
def test_f_that_falls_without_end_towards_a_bound_is_no_success(method, precision):
    def fun(x, logs, roots, other):
        return jnp.sum(logs * jnp.log(x[1:]) + roots * jnp.sqrt(x[1:])) + other * (x[0] - 3) ** 2

    def solve(*weights, start=(1.0, 2.0, 0.3)):
        return minimize(fun, jnp.asarray(start), lower=0, args=weights, method=method)

    for logs, other in [(1.0, 0.0), (0.01, 1e6), (1e4, 1.0)]:
        assert not solve(logs, 0.0, other).success
    starts = np.linspace(1, 1.01, 20)[:, None] * [1.0, 2.0, 0.3]
    for roots in (1.0, 1e4):  # as steep at the bound, but with an end
        result = jax.vmap(functools.partial(solve, 0.0, roots, 1.0))(start=precision(starts))
        assert np.all(result.fun < 1e-4 * roots)
        assert np.mean(result.success) > 0.6  # the rest stall where a variable underflows


def test_a_logarithm_is_no_success_at_any_bound_or_in_any_units(precision):
    def fun(x, bound, unit):
        return unit * jnp.log(x - bound)

    for bound in (0.0, 1.0, -30.0):
        for unit in (1e-9, 1e-6, 1.0, 1e4):
            result = minimize(fun, bound + 1, lower=bound, args=(bound, unit))
            assert not result.success, (bound, unit, result)


def test_the_papers_method_fails_on_an_unbounded_problem():
    result = minimize(lambda x: -x, 0.0, lower=0, method=PaperSDPRP())
    assert (result.success, np.isfinite(result.x)) == (False, True)


@all_methods
@pytest.mark.slow
def test_limits_hold_and_the_result_belongs_to_x(method):
    x0 = np.array([-1.2, 1.0])
    limits = [("max_evals", n, "nfev", Status.MAX_EVALS) for n in range(1, 31)]
    limits += [("max_steps", n, "nit", Status.MAX_STEPS) for n in range(11)]
    for name, limit, counter, status in limits:
        result = minimize(rosenbrock, x0, method=method, **{name: limit})
        assert (getattr(result, counter), result.status) == (limit, status)
        assert name in result.message
        assert_allclose(result.fun, rosen(np.asarray(result.x)), rtol=1e-12)
        assert_allclose(result.grad, rosen_der(np.asarray(result.x)), rtol=1e-9)
        assert result.fun <= rosen(x0) * (1 + 1e-15)


@all_methods
def test_an_active_bound_is_met_exactly(method):
    result = minimize(rosenbrock, [-1.2, 1.0], upper=[0.5, None], method=method)
    assert_solved_or_says_so(result, method, [0.5, 0.25], 1e-5)
    if result.success:
        assert result.x[0] == 0.5
        assert_array_equal(result.free, [False, True])
        assert_allclose(result.grad[0], -1, atol=1e-3)  # the multiplier


@all_methods
def test_fixed_variables(method):
    result = minimize(rosenbrock, [2, 2, 2], lower=[0, 0, 2], upper=[10, 10, 2], method=method)
    assert_solved_or_says_so(result, method, [1.18861, 1.41360, 2], 1e-5)
    assert_allclose(result.fun, 0.2070047, atol=1e-7)
    result = minimize(rosenbrock, [2, 2, 2], lower=[3, 1, 2], upper=[3, 1, 2], method=method)
    assert (result.success, result.nit) == (True, 0)
    assert_array_equal(result.x, [3, 1, 2])


@both_methods
@pytest.mark.slow
def test_infinite_bounds_give_the_iterates_of_none(method):
    def solve(**box):
        return minimize(rosenbrock, [-1.2, 1.0], method=method, history=True, max_steps=50, **box)

    chex.assert_trees_all_equal(solve(), solve(lower=-np.inf, upper=[np.inf, np.inf]))


@both_memories
@pytest.mark.parametrize(
    "dtypes",
    [("float32",) * 3, ("float32", "float32", "float64"), ("float32", "float64", "float64")],
)
@pytest.mark.slow
def test_mixed_dtypes(dtypes, method):
    a, b, loss = dtypes

    def fun(x):
        return rosenbrock(jnp.concatenate([x["a"].astype(loss), x["b"].astype(loss)]))

    x0 = {"a": np.array([-1.2], a), "b": np.array([1.0, 0.5], b)}
    result = minimize(fun, x0, lower=np.float64(-5), method=method)
    assert result.success
    chex.assert_trees_all_equal_dtypes(x0, result.x, result.grad)
    assert_allclose(np.concatenate([result.x["a"], result.x["b"]]), 1, atol=1e-3)


def test_new_args_compile_nothing(compilations):
    def solution(m):
        return minimize(lambda x, m: (x - m) ** 2, 0.5, args=(m,)).x

    solution(-1)
    compilations.clear()
    assert_allclose(list(map(solution, range(10))), range(10), atol=1e-5)
    assert not compilations


@both_methods
@pytest.mark.slow
def test_the_objective_is_traced_once_even_for_a_gradient(method):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def fun(x, m):
        return (x - m) ** 2

    assert_allclose(jax.grad(lambda m: minimize(fun, 0.0, args=(m,), method=method).x)(2.0), 1)


@both_methods
@pytest.mark.slow
def test_traced_bounds_inside_scan(method):
    def body(_, y):
        return None, minimize(lambda x: (x - 1) ** 2, 0.3, lower=1e-5, upper=y, method=method).x

    y = jnp.linspace(0.1, 2, 8)
    assert_allclose(jax.lax.scan(body, None, y)[1], np.minimum(1, y), atol=1e-5)


@both_methods
@pytest.mark.parametrize("samples", [20, 33_000], ids=["in turn", "lockstep"])
@pytest.mark.slow
@pytest.mark.core
def test_one_bad_lane_leaves_the_others_alone(method, samples, capfd):
    lanes = 1000 if samples == 20 else 20
    rng, t = np.random.default_rng(0), np.linspace(0, 2, samples)
    y = 2 * np.exp(-t) + 0.1 * rng.standard_normal((lanes, samples))
    lower = np.zeros(lanes)
    y[3, 5], lower[7] = np.nan, 11

    @jax.jit
    def fit(y, lower):
        def loss(p):
            return jnp.mean((p[0] * jnp.exp(-p[1] * t) - y) ** 2)

        return minimize(loss, [1.0, 0.5], lower=lower, upper=10, method=method)

    batch = jax.vmap(fit)(y, lower)
    assert_array_equal(np.flatnonzero(~batch.success), [3, 7])
    assert_array_equal(batch.status[np.array([3, 7])], [Status.NOT_FINITE, Status.INVALID_BOUNDS])
    for i in (0, 2, 4, 8, lanes - 1):
        alone, among = fit(y[i], lower[i]), lane(batch, i)  # rounding may add a last, tiny step
        chex.assert_trees_all_close(*((r.x, r.fun, r.status) for r in (among, alone)), atol=1e-8)
    assert f"1 of {lanes}: Invalid bounds" in batch.message
    assert capfd.readouterr() == ("", "")


@both_methods
@pytest.mark.parametrize("supplied", [False, True])
@pytest.mark.slow
def test_aux_belongs_to_the_returned_x(method, supplied):
    def fun(x):
        return rosenbrock(x), {"x": x, "digits": jnp.int32(x[0] * 1e6), "constant": 3}

    fun = jax.value_and_grad(fun, has_aux=True) if supplied else fun
    for limit in (1, 2, 7, 8, 20_000):
        options = {"has_aux": True, "value_and_grad": supplied, "max_evals": limit}
        result = minimize(fun, [-1.2, 1.0], method=method, **options)
        assert_array_equal(result.aux["x"], result.x)
        assert (result.aux["digits"], result.aux["constant"]) == (int(result.x[0] * 1e6), 3)
