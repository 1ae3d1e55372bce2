"""What a solve by the interior-point method offers, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.accuracy.kkt import judge
from benchmarks.peers.constrained import ours
from benchmarks.problems import coupled, trajectories
from jax_sdprp import Constraint, InteriorPoint, Status, inverse_hessian, minimize
from tests.constraints.test_solving import HS71, distance, hs71, simplex_projection
from tests.support import rosenbrock

METHOD = InteriorPoint()
pytestmark = pytest.mark.slow


@pytest.mark.core
@pytest.mark.any_jax
def test_a_published_answer_in_any_units_under_vmap_of_jit(precision):
    units = precision(10 ** np.random.default_rng(0).uniform(-4, 4, (30, 7)))
    results = jax.vmap(jax.jit(lambda u: hs71(u[:4], u[4], u[5:], method=METHOD)))(units)
    assert results.success.all() and results.nit.max() <= 15, results
    assert results.x.dtype == results.multipliers[0].dtype == precision
    atol = {np.float32: 1e-4, np.float64: 1e-6}[precision]
    assert_allclose(np.asarray(results.x) / units[:, :4] - HS71, 0, atol=atol)
    found = np.transpose(results.multipliers) * units[:, 5:] / units[:, 4:5]
    assert_allclose(found - [-0.5522937, 0.1614686], 0, atol=10 * atol)
    assert_array_equal(results.free, np.tile([False, True, True, True], (30, 1)))


def test_limits_hold_and_give_no_early_success_and_a_tol_holds_for_all_three_conditions():
    def solve(steps, evaluations, tol):
        return hs71(f_unit=100.0, method=METHOD, max_steps=steps, max_evals=evaluations, tol=tol)

    counts = np.arange(30, dtype=np.int32)
    for steps, evaluations in [(counts, 99 + counts), (99 + counts, 1 + counts)]:
        for tol in (1e-9, 1e-2):
            results = [solve(*limits, tol) for limits in zip(steps, evaluations, strict=True)]
            assert results[-1].success and not results[0].success
            for result, most_steps, most in zip(results, steps, evaluations, strict=True):
                x = np.asarray(result.x)
                assert result.nit <= most_steps and result.nfev <= most
                assert result.success or result.status in (Status.MAX_STEPS, Status.MAX_EVALS)
                assert_allclose(result.fun, 100 * (x[0] * x[3] * x[:3].sum() + x[2]))
                slack = abs(np.prod(x) - 25) * abs(result.multipliers[0])
                assert not result.success or max(result.optimality, result.violation, slack) <= tol


def test_bounds_hold_at_every_evaluation_which_is_counted_and_observers_see_each_iterate():
    points, seen = [], []

    def fun(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), jax.lax.stop_gradient(x))
        return distance(x, np.array([3.0, 2, -1]))

    rows = [Constraint(lambda x: x @ x, upper=2), Constraint(jnp.sum, upper=9)]
    watching = {"callback": seen.append, "history": True, "max_steps": 50, "method": METHOD}
    result = minimize(fun, [0.0] * 3, lower=0, upper=1.1, constraints=rows, **watching)
    jax.effects_barrier()
    assert_allclose(result.x[1], 0.79**0.5)
    assert (result.x[0], result.x[2], result.multipliers[1]) == (1.1, 0, 0)
    assert result.nfev == len(points) and np.min(points) >= 0 and np.max(points) <= 1.1
    assert [step.nit for step in seen] == list(range(1, result.nit + 1))
    assert_array_equal(result.history.fun[: result.nit + 1], [7, *(step.fun for step in seen)])


@pytest.mark.any_jax
def test_a_pytree_with_aux_and_custom_rules_in_a_scan_and_differentiated(float32):
    def project(_, target):
        def fun(p):
            return distance(p["a"], target) + jax.nn.softplus(p["b"]) - p["b"] / 2, p["a"][0]

        simplex = Constraint(lambda p: jnp.sum(p["a"]), 1, 1)
        x0 = {"a": jnp.zeros(4), "b": 1.0}
        r = minimize(fun, x0, lower={"a": 0}, constraints=simplex, has_aux=True, method=METHOD)
        return None, (r.aux, r.x)

    def total(targets):
        firsts, x = jax.lax.scan(project, None, targets)[1]
        return jnp.sum(firsts), x

    targets = np.float32([[0.5, 0.4, 0.3, -1], [0.9, 0.5, -2, -1]])
    gradient, x = jax.jit(jax.grad(total, has_aux=True))(targets)
    assert_allclose(x["a"], [simplex_projection(np.float64(t))[0] for t in targets], atol=1e-6)
    assert_allclose(x["b"], 0, atol=1e-6)
    assert_allclose(gradient, [[2 / 3, -1 / 3, -1 / 3, 0], [1 / 2, -1 / 2, 0, 0]], atol=1e-5)


def test_bounds_alone_with_a_supplied_gradient_a_forward_derivative_and_a_covariance():
    def solve(cap):
        both = jax.value_and_grad(rosenbrock)
        return minimize(both, [-1.2, 1.0], upper=[cap, None], value_and_grad=True, method=METHOD)

    result, change = jax.jvp(solve, (0.5,), (1.0,))
    assert result.success and result.multipliers is None
    assert_allclose([result.x, change.x], [[0.5, 0.25], [1, 1]])
    assert_allclose(inverse_hessian(rosenbrock, result), [[0, 0], [0, 1 / 200]])


def test_second_derivatives_that_exist_only_in_reverse_mode():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))
    rows = Constraint(lambda x: jnp.sum(cube(x)), upper=2)
    result = minimize(lambda x: -jnp.sum(x), [0.3, 0.6], lower=0, constraints=rows, method=METHOD)
    assert result.success and result.nit < 20
    assert_allclose([*result.x, *result.multipliers], [1, 1, 1 / 3])


def test_random_degenerate_linear_programs_cold_and_warm(precision):
    def solve(c, matrix, most, x0, multipliers):
        rows, options = Constraint(lambda x: matrix @ x, upper=most), {"method": METHOD, "lower": 0}
        return minimize(lambda x: c @ x, x0, constraints=rows, multipliers=[multipliers], **options)

    warm_counts = []
    for rng in map(np.random.default_rng, range(40)):
        matrix = rng.integers(-3, 6, (6, 5)).astype(float)
        matrix[0], most, c = 1, rng.integers(-1, 6, 6).astype(float), -rng.integers(0, 4, 5) / 1
        scale, expected = 10.0 ** rng.integers(-6, 7), scipy.optimize.linprog(c, matrix, most)
        data = [precision(a) for a in (c, matrix, most * scale)]
        result = solve(*data, np.ones(5, precision), np.zeros(6, precision))
        assert result.status == Status.INFEASIBLE if expected.status == 2 else result.success
        if result.success:
            assert_allclose(result.fun / scale, expected.fun, atol=1e-4)
            again = solve(*data[:2], data[2] * precision(1.01), result.x, result.multipliers[0])
            assert_allclose(again.fun / scale, 1.01 * expected.fun, atol=1e-4)
            warm_counts.append(again.nit)
    assert len(warm_counts) > 20 and np.median(warm_counts) <= 3


def test_faults_get_a_status_and_leave_the_other_lanes_alone():
    def solve(lower, data):
        rows = [Constraint(jnp.abs, upper=99), Constraint(lambda x: x * data, lower, 2)]
        return minimize(jnp.square, 5.0, constraints=rows, method=METHOD)

    results = jax.vmap(solve)(*np.array([(1, 1), (3, 1), (1, np.nan), (1, 0)]).T)
    expected = Status.CONVERGED, Status.INVALID_BOUNDS, Status.NOT_FINITE, Status.INFEASIBLE
    assert_array_equal(results.status, expected)
    assert_allclose(results.x[0], 1)
    assert np.isnan(results.fun[1]) and "constraints[1], by 1" in results[3].message


@pytest.mark.parametrize("make", [trajectories.cart_pole, coupled.truss])
def test_coupled_problems_in_float32(make):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        with jax.enable_x64(False):
            problem = make()
            result = ours(problem._replace(x0=np.float32(problem.x0)))
        assert result.success and result.nit < 30
        assert judge(make())(result.x, np.float32)


@pytest.mark.any_jax
def test_the_default_is_exported_for_accelerators_in_float32(float32):
    solve = jax.jit(lambda unit: hs71(f_unit=unit, method=None, tol=1e-3).x)
    exported = jax.export.export(solve, platforms=["cuda", "tpu"])(1.0)
    assert "cholesky" in exported.mlir_module() and "callback" not in exported.mlir_module()
