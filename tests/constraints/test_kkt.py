"""Derivatives of a constrained solution and its covariance, against closed forms."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jax_sdprp
from jax_sdprp import SDPRP, Constraint, inverse_hessian

minimize = functools.partial(jax_sdprp.minimize, method=SDPRP(5), tol=1e-9)
modes = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev], ids=["forward", "reverse"])
sizes = pytest.mark.parametrize("n", [5, pytest.param(300, marks=pytest.mark.slow)])


@modes
@sizes
@pytest.mark.slow
def test_x_fun_grad_and_multipliers_by_data_limits_and_bounds(jacobian, n):
    """x[0] is on its bound, the rest share what is left of the sum, and x[1] <= 99 is slack."""
    weights = np.linspace(1, 3, n)

    def found(theta):
        target, gain, total, cap, slack = theta
        constraints = [
            Constraint(lambda x: gain * jnp.sum(x), total, total),
            Constraint(lambda x: x[1], upper=slack),
        ]
        upper = jnp.full(n, jnp.inf).at[0].set(cap)
        r = minimize(
            lambda x: weights @ (x - target) ** 2 / 2,
            np.zeros(n),
            upper=upper,
            constraints=constraints,
        )
        return jnp.stack([r.x[0], r.x[-1], r.fun, r.grad[-1], *r.multipliers])

    def exact(theta):
        target, gain, total, cap, _ = theta
        slope = (total / gain - cap - (n - 1) * target) / np.sum(1 / weights[1:])
        x = (target + slope / weights).at[0].set(cap)
        return jnp.stack([cap, x[-1], weights @ (x - target) ** 2 / 2, slope, -slope / gain, 0.0])

    theta = np.array([1.0, 2.0, 3.0 * n, -0.5, 99.0])
    assert_allclose(jacobian(found)(theta), jax.jacfwd(exact)(theta), rtol=1e-6, atol=1e-7)


@modes
@sizes
@pytest.mark.slow
def test_a_linear_objective_on_a_ball_in_float32_and_in_other_units(jacobian, n, float32):
    slopes, units = np.linspace(1, 2, n, dtype="f"), np.geomspace(1e-2, 1e2, n, dtype="f")

    def found(radius):
        ball = Constraint(lambda z: 1e-3 * jnp.sum((z / units) ** 2), upper=1e-3 * radius**2)
        r = jax_sdprp.minimize(lambda z: -1e3 * slopes @ (z / units), units, constraints=ball)
        return jnp.stack([r.x[-1] / units[-1], r.multipliers[0] / 1e6])

    norm = np.linalg.norm(slopes)
    assert_allclose(jacobian(found)(2.0), [2 / norm, -norm / 8], rtol=2e-3)


@modes
@sizes
@pytest.mark.slow
def test_a_sum_given_twice_still_gives_the_derivative_of_x(jacobian, n):
    def found(total, other):
        twice = [
            Constraint(jnp.sum, total, total),
            Constraint(lambda x: 2 * jnp.sum(x), other, other),
        ]
        return minimize(lambda x: jnp.sum(jnp.cosh(x)), np.zeros(n), constraints=twice).x[0]

    assert_allclose(jacobian(lambda total: found(total, 2 * total))(1.0), 1 / n)
    if jacobian is jax.jacfwd:  # one limit alone cannot move
        assert np.isnan(jacobian(found)(1.0, 2.0))


@pytest.mark.slow
def test_data_that_only_the_objective_reads():
    def found(target):
        on_a_plane = Constraint(jnp.sum, 1, 1)
        return minimize(lambda x: jnp.sum((x - target) ** 2), target, constraints=on_a_plane).x

    assert_allclose(jax.jacrev(found)(np.arange(3.0)), np.eye(3) - 1 / 3, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_custom_rules_and_failed_lanes():
    def found(limit):
        row = Constraint(lambda x: jax.nn.softplus(x) + jax.nn.relu(x - 9), upper=limit)
        return minimize(lambda x: -x, 0.0, lower=-5, constraints=row).x

    def exact(limit):
        return jnp.log(jnp.expm1(limit))

    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(found))))(np.array([1.0, -1.0]))
    assert_allclose([first[0], second[0]], jax.value_and_grad(jax.grad(exact))(1.0), rtol=1e-6)
    assert np.isnan(first[1])


@pytest.mark.slow
def test_the_covariance_is_over_the_motions_that_the_constraints_allow():
    hessian = np.diag([1.0, 2, -0.1, 4, 5])  # positive definite only along those

    def fun(x):
        return x @ hessian @ x / 2 - 9 * x[3] + 9 * x[4]

    total = Constraint(lambda x: jnp.sum(x[:4]), 1, 1)
    tie = Constraint(lambda x: x[1] - x[2], 0, 0)
    constraints = [total, tie, total, Constraint(lambda x: x[0], upper=99)]
    result = minimize(fun, np.zeros(5), lower=[None] * 4 + [0], constraints=constraints)
    basis = scipy.linalg.null_space([[1, 1, 1, 1, 0], [0, 1, -1, 0, 0], [0, 0, 0, 0, 1]])
    expected = basis @ np.linalg.inv(basis.T @ hessian @ basis) @ basis.T
    assert_allclose(inverse_hessian(fun, result, constraints=constraints), expected, atol=1e-9)
    at_a_maximum = inverse_hessian(lambda x: -fun(x), result, constraints=constraints)
    assert_array_equal(at_a_maximum, np.pad(np.full((4, 4), np.nan), (0, 1)))
    with pytest.raises(ValueError, match="the same constraints"):
        inverse_hessian(fun, result)


@pytest.mark.parametrize(
    ("lower", "upper"), [(-np.inf, 100.0), (-np.inf, 1.0), (1.0, 1.0)], ids=["slack", "active", "="]
)
@pytest.mark.slow
def test_a_singular_hessian_gives_nan_as_it_does_without_the_row(lower, upper, precision):
    def fun(x, curvature):
        return (x[0] - 1) ** 4 + curvature * (x[0] - 1) ** 2 + jnp.sum((x[1:3] - 2) ** 2) + x[3]

    def covariance(curvature):
        given = {
            "args": (curvature,),
            "constraints": Constraint(lambda x: x[1] + x[2], lower, upper),
        }
        result = jax_sdprp.minimize(fun, jnp.full(4, 3.0), lower=0, method=SDPRP(5), **given)
        assert result.success
        return inverse_hessian(fun, result, **given)

    expected = np.diag([0.5, 0.5, 0.5, 0])
    expected[1:3, 1:3] -= 0.25 * (upper == 1)
    assert_allclose(covariance(1.0), expected, atol=1e-4)
    expected[:3, :3] = np.nan
    assert_array_equal(covariance(0.0), expected)


def at(x, multiplier):
    """A successful result at a known solution, which takes no solve to compile."""
    row = Constraint(jnp.sum, 0, 0)
    result = jax.eval_shape(lambda: minimize(jnp.sum, jnp.zeros(len(x)), constraints=row))
    result = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), result)
    return dataclasses.replace(
        result, x=jnp.array(x), multipliers=[jnp.array(multiplier)], status=0 * result.status
    )


def test_curvature_that_cancels_along_a_row_gives_nan(precision):
    """Every point of the circle is a minimum, and λ = -1 to within rounding."""
    circle, eps = Constraint(lambda x: x @ x, 1, 1), np.finfo(precision).eps
    for multiplier in (-1 + eps, -1 + 1e-4):
        result = at([1.0, 0.0], precision(multiplier))
        assert np.isnan(inverse_hessian(lambda x: x @ x, result, constraints=circle)).all()


def test_a_variance_that_a_curved_row_takes_away_is_zero(precision):
    circle = Constraint(lambda x: x @ x, 1, 1)
    found = inverse_hessian(lambda x: -x[0], at([1.0, 1e-5], 0.5), constraints=circle)
    assert_allclose(found, [[0, 0], [0, 1]], atol=1e-4)


def test_a_variable_without_effect_gives_nan_beside_redundant_rows():
    twice = Constraint(lambda x: jnp.stack([x[0], 2 * x[0]]), 0, 0)
    result = at([0.0, 0.0], [0.0, 0.0])
    found = inverse_hessian(lambda x: x @ x, result, constraints=twice)
    assert_allclose(found, [[0, 0], [0, 0.5]], atol=1e-12)
    assert np.isnan(inverse_hessian(lambda x: x[0] ** 2, result, constraints=twice)).all()
