"""`minimize` under JAX's transformations and strict modes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_sdprp
from jax_sdprp import SDPRP, PaperSDPRP, Status, minimize
from tests.support import Recorder, all_methods, both_methods, methods_and_precisions, rosenbrock


def distance(x, target):
    return jnp.sum(jnp.array([1.0, 2.0, 3.0]) * (x - target) ** 2)


TARGET = np.array([-1.0, 0.25, 3.0])


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_the_solution_is_the_projection(self):
        @self.variant
        def solve(x0, target, upper):
            return minimize(distance, x0, args=(target,), lower=0, upper=upper)

        result = solve(np.ones(3), TARGET, 2.0)
        assert_allclose(result.x, [0, 0.25, 2], atol=1e-5)
        assert_allclose(result.grad, [2, 0, -6], atol=1e-5)
        assert_array_equal(result.free, [False, True, False])
        assert_allclose(result.fun, 4)


@both_methods
@pytest.mark.core
def test_vmap_over_starts_bounds_data_and_tol(method):
    rng = np.random.default_rng(0)
    x0, target, upper = rng.standard_normal((3, 4, 5, 3))
    tol = np.geomspace(1e-1, 1e-6, 20).reshape(4, 5)

    def curved(x, target):
        return jnp.sum(jnp.cosh(x - target))

    def solve(x0, target, upper, tol):
        return minimize(curved, x0, args=(target,), upper=upper, tol=tol, method=method)

    result = jax.vmap(jax.vmap(solve))(x0, target, upper, tol)
    assert np.mean(result.success) >= (0.75 if isinstance(method, PaperSDPRP) else 1)
    assert_array_equal(result.success, result.optimality <= tol)
    error = np.abs(result.x - np.minimum(target, upper)).max(axis=-1)
    assert np.all((error <= tol)[result.success])
    assert np.any(result.optimality > 1e-5)


@methods_and_precisions
@pytest.mark.slow
def test_counters_equal_the_real_counts(method, precision):
    fun, steps = Recorder(lambda x: 1e3 * rosenbrock(x) + jnp.sum(x)), []
    result = minimize(fun, [-1.2, 1.0], method=method, max_steps=300, callback=steps.append)
    assert result.nfev == len(fun.seen())
    assert result.njev == len(fun.gradients)
    assert result.nit == len(steps) > 10
    assert [step.nit for step in steps] == list(range(1, len(steps) + 1))
    assert (result.njev < result.nfev) == isinstance(method, PaperSDPRP)


@both_methods
@pytest.mark.slow
def test_a_supplied_gradient_is_used_and_counted(method):
    def fun(x):
        return jax.lax.stop_gradient(distance(x, TARGET)), jnp.array([2.0, 4, 6]) * (x - TARGET)

    result = minimize(fun, np.zeros(3), value_and_grad=True, method=method)
    assert_allclose(result.x, TARGET, atol=1e-5)
    assert result.njev == result.nfev


@both_methods
@pytest.mark.slow
def test_bad_traced_input_is_a_status_and_nothing_is_evaluated(method):
    fun = Recorder(lambda x: x @ x)

    @jax.jit
    def solve(x0, lower, upper):
        return minimize(fun, x0, lower=lower, upper=upper, method=method)

    for x0, lower, upper, status in [
        (0.5, 1.0, 0.0, Status.INVALID_BOUNDS),
        (0.5, np.nan, 1.0, Status.INVALID_BOUNDS),
        (0.5, np.inf, np.inf, Status.INVALID_BOUNDS),
        (np.nan, 0.0, 1.0, Status.NOT_FINITE),
        (np.inf, 0.0, np.inf, Status.NOT_FINITE),
    ]:
        result = solve(np.array([x0, 0.5]), lower, upper)
        assert (result.success, result.status, result.nfev) == (False, status, 0)
        assert np.isfinite(result.x).all()
        assert np.isnan([result.fun, result.optimality, *result.grad]).all()
    assert len(fun.seen()) == 0


@all_methods
@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.slow
def test_a_clean_problem_makes_no_nan_even_op_by_op(method, eager):
    def solution(target):
        options = {"lower": 0, "method": method, "history": True, "max_steps": 12}
        result = minimize(lambda x: jnp.sum((x - target) ** 2) / 2, [1.0, 2.0], **options)
        return result.x[1] + result.fun

    with jax.debug_nans(True), jax.disable_jit(eager):
        value, gradient = jax.value_and_grad(solution)(jnp.array([-1.0, 0.5]))
    assert_allclose([value, *gradient], [1, -1, 1], atol=1e-5)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_a_precision_check_makes_no_nan_op_by_op():
    with jax.debug_nans(True), jax.disable_jit():
        result = minimize(lambda x: 1e9 * (x - 1 - 3e-8) ** 2, 0.0, method=SDPRP(0))
    assert result.status == Status.WORKING_PRECISION


@pytest.mark.slow
def test_no_tracer_leaks():
    def solution(target):
        return minimize(lambda x: distance(x, target), np.zeros(3), lower=0).x[1]

    with jax.checking_leaks():
        gradient = jax.jit(jax.vmap(jax.grad(solution)))(TARGET[None])
        eager = jax.grad(solution)(TARGET)
    assert_allclose([gradient[0], eager], [[0, 1, 0]] * 2, atol=1e-12)


def test_only_the_intended_names_are_public():
    assert set(jax_sdprp.__all__) == {
        *("minimize", "minimize_batch", "init", "step", "scipy_method", "optax_sdprp"),
        *("SDPRP", "Constraint", "InteriorPoint", "PaperSDPRP", "Result", "Status"),
        *("inverse_hessian", "load_state", "save_state"),
    }
