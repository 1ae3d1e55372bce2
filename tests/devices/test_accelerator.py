"""The accelerator's form of a solve, with a GPU's products imitated where there is no GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.devices import agreement, imitation
from benchmarks.problems.near_bounds import nested_gaussians
from benchmarks.problems.random_qps import known_qp
from jax_sdprp import SDPRP, Constraint, PaperSDPRP, Status, form, inverse_hessian, minimize
from tests.support import all_methods, rosenbrock


@pytest.fixture
def on_a_gpu(float32):
    with imitation.gpu():
        yield


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a GPU needs no imitation")
@pytest.mark.usefixtures("on_a_gpu")
def test_the_imitation_rounds_only_products_of_two_matrices_at_the_default_precision():
    a = np.full((2, 2), 1 + 2**-12, np.float32)  # to 10 bits, that is 1
    exact = 2 + 2**-10
    assert_array_equal(jnp.matmul(a, a), 2)
    assert_array_equal(jax.vmap(lambda v: jnp.matmul(a, v))(a), 2)
    assert_array_equal(jnp.convolve(a[0], a[0], "valid"), 2)
    assert_allclose(jnp.matmul(a, a[0]), exact, rtol=2e-7)
    assert_allclose(jnp.matmul(a, a, precision="highest"), exact, rtol=2e-7)


@jax.custom_jvp
def energy_with_a_rule(x, hessian, linear):
    return agreement.energy(x, hessian, linear)


@energy_with_a_rule.defjvp
def _(primals, tangents):
    (x, hessian, linear), (dx, _, d_linear) = primals, tangents
    return energy_with_a_rule(*primals), (hessian @ x - linear) @ dx - d_linear @ x


@pytest.mark.parametrize(
    "fun",
    [
        agreement.energy,
        pytest.param(jax.jit(agreement.energy), marks=pytest.mark.slow),
        pytest.param(energy_with_a_rule, marks=pytest.mark.slow),
    ],
    ids=["plain", "jitted", "with a rule"],
)
@pytest.mark.usefixtures("on_a_gpu")
def test_variances_and_derivatives_keep_float32s_digits(fun):
    hessian, linear = map(np.float32, known_qp(np.random.default_rng(0), 40, 1e4)[0])
    inverse = np.linalg.inv(np.float64(hessian))
    fun(linear, hessian, linear)  # a jitted function now has a trace at the default precision

    def total(linear):
        result = minimize(lambda x: fun(x, hessian, linear), jnp.zeros(40))
        return jnp.sum(result.x), result

    gradient, result = jax.grad(total, has_aux=True)(linear)
    covariance = inverse_hessian(lambda x: fun(x, hessian, linear), result)
    assert_allclose(jnp.diag(covariance), np.diag(inverse), rtol=1e-3)
    assert_allclose(gradient, inverse.sum(axis=0), atol=1e-3 * abs(inverse.sum(axis=0)).max())


@pytest.mark.slow
@pytest.mark.usefixtures("on_a_gpu")
def test_a_batch_that_shares_its_matrix_needs_no_option():
    rng = np.random.default_rng(0)
    hessian, linears = (
        np.float32(known_qp(rng, 40, 1e4)[0][0]),
        np.float32(rng.normal(size=(8, 40))),
    )
    result = jax.vmap(lambda b: minimize(agreement.energy, 0 * b, args=(hessian, b)))(linears)
    expected = np.linalg.solve(np.float64(hessian), linears.T).T
    assert result.success.all()
    assert_allclose(result.x, expected, atol=2e-3 * abs(expected).max())


@pytest.mark.slow
@pytest.mark.usefixtures("on_a_gpu")
def test_a_projection_on_equalities():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        a, b, target = (np.float32(rng.standard_normal(shape)) for shape in [(10, 40), 10, 40])
        rows = Constraint(lambda x, a=a: a @ x, b, b)
        result = minimize(
            lambda x, t: jnp.sum((x - t) ** 2),
            jnp.zeros(40),
            args=(target,),
            constraints=rows,
            method=SDPRP(),
        )
        assert result.success, result.message
        assert_allclose(result.x, target - np.linalg.pinv(a) @ (a @ target - b), atol=1e-4)


@pytest.mark.slow
def test_both_forms_take_the_step_near_bounds_alike():
    def counts():
        fits = [nested_gaussians(seed, 20) for seed in range(6)]
        return [minimize(fit.objective, fit.x0, args=fit.data, lower=0).nfev for fit in fits]

    expected = counts()
    with imitation.gpu():
        assert_allclose(np.median(counts()), np.median(expected), rtol=0.15)
    assert np.median(expected) < 200  # without that step it is about 500


def hazardous(x):
    """It has rejected trials, a singular bound at x[4] = 0, and a maximum in x[5] at the start."""
    rest = jnp.sum(jnp.cosh(x[6:] - x[0]))  # so that it has the pauses of the step near bounds
    return rosenbrock(x[:4]) + 30 * x[4] - jnp.log(x[4]) + (x[5] ** 2 - 1) ** 2 + rest


@all_methods
@pytest.mark.slow
def test_the_steps_of_the_two_forms_differ_only_by_rounding(method):
    def solve():
        box = {"lower": [-2, -2, -2, -2, 0, -2, 1, 0, 0], "upper": [0.8, 2, 2, 2, 9, 2, 2, 2, 2]}
        x0 = [-1.2, 1, -1, 0.5, 5, 0, 2, 1.5, 0.3]
        return minimize(hazardous, x0, **box, method=method, max_steps=300, history=True)

    expected = solve()
    with form.accelerated():
        found = solve()
    # Rounding differs, and a long path magnifies that.
    assert_array_equal(found.history.nfev[:20], expected.history.nfev[:20])
    assert expected.history.nfev[19] > 20
    assert_allclose(found.history.fun[:20], expected.history.fun[:20], rtol=1e-7)
    assert found.status == expected.status
    if isinstance(method, SDPRP):
        assert_allclose(abs(found.x), abs(expected.x), atol=1e-6)
        assert_allclose(abs(found.x[4:6]), [1 / 30, 1], rtol=1e-6)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_its_precision_check_ends_a_float32_solve():
    with form.accelerated():
        result = minimize(lambda x: 1e6 * rosenbrock(x - 0.1) + jnp.sum(x), [-1.2, 1.0])
    assert result.status == Status.WORKING_PRECISION
    assert_allclose(result.x, 1.1, atol=1e-3)


@pytest.mark.parametrize("size", [8, 5000])
@all_methods
@pytest.mark.slow
def test_a_pass_for_a_gpu_has_no_branch_but_the_one_that_spares_a_gradient(method, size):
    def branches(platform):
        traced = jax.jit(lambda x: minimize(rosenbrock, x, method=method, tol=1e-5).x).trace(x0)
        return traced.lower(lowering_platforms=(platform,)).as_text("hlo").count(" conditional(")

    x0, sparing = np.zeros(size), int(isinstance(method, PaperSDPRP))
    assert branches("cuda") == sparing
    if not form.is_accelerated():
        assert branches("cpu") > sparing  # so this count does see a branch
