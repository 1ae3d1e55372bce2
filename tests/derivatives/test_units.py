"""A derivative is right or NaN in any units, on both sides of the change of linear solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, minimize
from jax_sdprp.derivatives.linear import MAX_DIRECT_SIZE

SIZES = [MAX_DIRECT_SIZE, MAX_DIRECT_SIZE + 1, 1000]
DECADES = {np.float32: 6, np.float64: 12}


def diagonal(rng, n):
    return np.eye(n)


def chain(rng, n):
    return np.eye(n) - 0.45 * (np.eye(n, k=1) + np.eye(n, k=-1))


def dense(rng, n):
    factor = rng.standard_normal((n, 2 * n))
    return factor @ factor.T / (2 * n)


def common_part(rng, n):
    return 0.8 * np.eye(n) + 0.2


@jax.jit
def both_modes(matrix, units, f_unit, b):
    """A⁻¹b twice, from the minimum of f_unit·(z·Az / 2 - t·z), where z = x / units."""

    def solution(t):
        def fun(x):
            z = x / units
            return f_unit * (z @ (matrix @ z) / 2 - t @ z)

        return minimize(fun, 0 * units, method=SDPRP(0), tol=0).x / units

    return jax.jvp(solution, (0 * b,), (b,))[1], jax.vjp(solution, 0 * b)[1](b)[0]


def in_random_units(rng, matrix, dtype, b):
    half = DECADES[dtype] / 2
    decades = rng.uniform(-half, half, len(b))
    decades = [decades, np.sort(decades), half * np.sign(decades)][rng.integers(3)]
    arrays = matrix, 10**decades, 10 ** rng.uniform(-half, half), b
    return both_modes(*(np.asarray(array, dtype) for array in arrays))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.slow
def test_a_well_conditioned_hessian_gives_the_dense_solution_in_any_units(n, precision):
    for seed, make in enumerate([diagonal, chain, dense, common_part] * 2):
        rng = np.random.default_rng(seed)
        matrix, b = make(rng, n), rng.standard_normal(n)
        expected = np.linalg.solve(matrix, b)
        for found in in_random_units(rng, matrix, precision, b):
            atol = 1e4 * np.finfo(precision).eps * abs(expected).max()
            assert_allclose(found, expected, rtol=0, atol=atol, err_msg=f"seed {seed}")


@pytest.mark.parametrize("n", SIZES[:2])
@pytest.mark.slow
def test_an_ill_conditioned_hessian_gives_the_dense_solution_or_nan(n, precision):
    outcomes = set()
    for seed, condition in enumerate(np.geomspace(10, 100 / np.finfo(precision).eps, 24)):
        rng = np.random.default_rng(seed)
        values = (
            np.geomspace(1 / condition, 1, n) if seed % 2 else np.r_[1 / condition, np.ones(n - 1)]
        )
        axes, b = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal(n)
        expected = axes @ (b @ axes / values)
        for found in in_random_units(rng, (axes * values) @ axes.T, precision, b):
            outcomes.add(failed := bool(np.isnan(found).all()))
            assert failed or abs(found - expected).max() < 0.05 * abs(expected).max(), seed
    assert outcomes == {False, True}


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.slow
def test_a_variable_of_tiny_weight_gets_its_own_digits(n, precision):
    @jax.jit
    def tangent(weights, coupling):
        def solution(t):
            def fun(x):
                return weights @ (x - t) ** 2 + coupling * weights[:-1] @ jnp.diff(x - t) ** 2

            return minimize(fun, t, method=SDPRP(0), tol=0).x

        return jax.jvp(solution, (jnp.zeros(n),), (motion,))[1]

    motion = np.random.default_rng(0).uniform(1, 2, n).astype(precision)
    for decades in (4, DECADES[precision], 2 * DECADES[precision]):
        for weights in (np.logspace(0, decades, n), np.repeat([1, 10.0**decades], [99, n - 99])):
            for coupling in (0.0, 1.0):
                assert_allclose(tangent(precision(weights), coupling), motion, rtol=1e-3)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_the_default_solve_in_two_units():
    units = np.float32(np.repeat([1, 1e-5], 101))

    def total(t):
        return jnp.sum(minimize(lambda x: jnp.sum((x / units - t) ** 2), units).x / units)

    assert_allclose(jax.grad(total)(jnp.full(202, 2.0)), 1, rtol=1e-4)


@pytest.mark.parametrize("n", SIZES[:2])
@pytest.mark.slow
def test_an_infinite_derivative_is_not_lost_beside_larger_ones(n):
    def fun(x, t):
        return 1e-20 * (x[0] ** 4 - t * x[0]) + jnp.sum((x[1:] - t) ** 2)

    solve = functools.partial(minimize, fun, np.zeros(n), method=SDPRP(0), tol=0)
    assert np.isnan(jax.jacfwd(lambda t: solve(args=(t,)).x[0])(0.0))
