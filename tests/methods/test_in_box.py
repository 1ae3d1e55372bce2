"""The step that minimises the model in the box: against dense algebra, and against SciPy's NNLS."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.problems.near_bounds import nested_gaussians
from benchmarks.problems.random_qps import stack
from jax_sdprp import init, load_state, minimize, minimize_batch, save_state, scipy_method, step
from jax_sdprp.methods import in_box


def by_index_sets(hessian, g, below, above, held):
    """The same path, by Newton's step on each face."""
    d, held = np.zeros_like(g), held.copy()
    while not held.all():
        free, p = ~held, np.zeros_like(g)
        p[free] = -np.linalg.solve(hessian[np.ix_(free, free)], (g + hessian @ d)[free])
        reach = np.full_like(g, np.inf)
        reach[free] = (np.where(p > 0, above, below) - d)[free] / p[free]
        d += min(reach.min(), 1) * p
        if reach.min() >= 1:
            break
        held[reach.argmin()] = True
    return d


@pytest.mark.parametrize("seed", range(5))
def test_the_path_is_that_of_newtons_method_on_each_face(seed):
    rng = np.random.default_rng(seed)
    root, g, held = rng.standard_normal((9, 14)), rng.standard_normal(9), rng.random(9) < 0.3
    below, above = -rng.uniform(0, 3, 9), np.where(rng.random(9) < 0.5, np.inf, 2.0)
    d = jax.jit(in_box._follow)([root[:, :9], root[:, 9:]], g, below, above, held)
    expected = by_index_sets(np.linalg.inv(root @ root.T), g, below, above, held)
    assert np.isclose(expected, below).any() or np.isclose(expected, above).any()
    assert_allclose(d, expected, atol=1e-10)


def solve(fit, **options):
    return minimize(fit.objective, fit.x0, args=fit.data, lower=0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("n", [min(in_box.SIZES) - 1, min(in_box.SIZES)])
def test_the_answer_on_both_sides_of_the_least_size(n):
    fit = nested_gaussians(0, n)
    assert_allclose(solve(fit).x, scipy.optimize.nnls(*fit.data)[0], atol=1e-6)


@pytest.mark.slow
def test_it_saves_most_evaluations_up_to_the_largest_size():
    largest, beyond = (nested_gaussians(0, max(in_box.SIZES) + more) for more in (0, 1))
    quick, slow = solve(largest), solve(beyond)
    assert_allclose(quick.x, scipy.optimize.nnls(*largest.data, maxiter=5000)[0], atol=1e-5)
    assert_allclose(slow.fun, scipy.optimize.nnls(*beyond.data, maxiter=5000)[1] ** 2, rtol=1e-3)
    assert quick.success and 5 * quick.nfev < slow.nfev


@pytest.mark.slow
def test_leaves_of_two_dtypes():
    fit = nested_gaussians(1, 20)
    least = scipy.optimize.nnls(*fit.data)[1] ** 2

    def fun(x):
        return fit.objective(jnp.append(x["a"], x["b"].astype(float)), *fit.data)

    x0 = {"a": fit.x0[:18].reshape(3, 6), "b": np.float32(fit.x0[18:])}
    result = minimize(fun, x0, lower=0, tol=1e-5)
    assert_allclose(result.fun, least, rtol=1e-4)
    assert result.nfev < 200


@pytest.mark.slow
@pytest.mark.usefixtures("both_forms")
def test_every_driver_takes_it_and_a_lane_is_not_disturbed_by_one_that_does():
    fit = nested_gaussians(0, 20)
    bases, profiles = stack([fit.data, (np.eye(200, 20), fit.data[1])])
    alone = solve(fit, tol=1e-7)
    batch = minimize_batch(
        fit.objective, np.tile(fit.x0, (2, 1)), args=(bases, profiles), lower=0, tol=1e-7
    )
    both = jax.jit(jax.value_and_grad(fit.objective))
    on_host = scipy.optimize.minimize(
        both, fit.x0, fit.data, scipy_method, True, bounds=[(0, None)] * 20, tol=1e-7
    )
    least = scipy.optimize.nnls(*fit.data)[1] ** 2
    assert_allclose([alone.fun, batch.fun[0], on_host.fun], least, rtol=1e-6)
    assert max(alone.nfev, batch.nfev[0], on_host.nfev) < 200
    assert_allclose(batch.x[1], fit.data[1][:20].clip(0), atol=1e-7)


def test_a_state_that_is_saved_while_it_is_in_use_goes_on_as_it_would_have():
    fit, file = nested_gaussians(0, 20), io.BytesIO()
    template = state = init(fit.objective, fit.x0, args=fit.data, lower=0)
    for _ in range(35):
        state = step(fit.objective, state, args=fit.data)
    assert state.solver.method_state.formula.model.stored > 0 and not state.done
    save_state(file, state)
    file.seek(0)
    both = state, load_state(file, template)
    for _ in range(5):
        both = [step(fit.objective, each, args=fit.data) for each in both]
    assert_array_equal(both[0].x, both[1].x)


def test_a_problem_whose_active_set_settles_does_not_use_it():
    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    state = init(rosenbrock, jnp.zeros(10), upper=0.8)
    while not state.done:
        state = step(rosenbrock, state)
        assert state.solver.method_state.formula.model.stored < 0
    assert state.result.nit > 20 and not state.result.free.all()
