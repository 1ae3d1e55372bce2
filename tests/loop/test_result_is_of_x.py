"""Wherever a limit cuts a solve, and in both forms, all that the result says is of its x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_sdprp import SDPRP, Constraint, InteriorPoint, minimize
from tests.support import rosenbrock

LIMITS = np.arange(1, 151)


def fun(x):
    return 1e3 * rosenbrock(x - 0.1) + jnp.sum(x), {"x": x, "total": jnp.sum(x)}


def squares(x):
    return jnp.stack([x @ x, x[0] * x[1]])


ROWS = Constraint(squares, upper=np.array([2.0, 0.5]))


@pytest.mark.core
@pytest.mark.parametrize(
    ("constraints", "method"),
    [
        (None, None),
        pytest.param(ROWS, SDPRP(), marks=pytest.mark.slow),
        pytest.param(ROWS, InteriorPoint(), marks=pytest.mark.slow),
    ],
    ids=["bounds", "multipliers", "interior point"],
)
@pytest.mark.usefixtures("float32", "both_forms")
def test_at_every_limit_on_evaluations(constraints, method):
    def solve(x0, limit):
        options = {"constraints": constraints, "method": method, "max_evals": limit}
        return minimize(fun, x0, upper=3, has_aux=True, **options)

    starts = np.float32(np.random.default_rng(0).uniform(-2, 2, (4, 3)))
    result = jax.vmap(solve)(np.repeat(starts, len(LIMITS), axis=0), np.tile(LIMITS, len(starts)))
    (f, aux), g = jax.vmap(jax.value_and_grad(fun, has_aux=True))(result.x)

    # Some limits fall on an evaluation that is no step.
    counts = np.reshape([result.nit, result.nfev], (2, len(starts), -1))
    assert np.any((np.diff(counts[0]) == 0) & (np.diff(counts[1]) == 1))
    assert_array_equal(result.aux["x"], result.x)
    assert_allclose(result.aux["total"], aux["total"], atol=1e-6)
    assert_allclose(result.fun, f, rtol=1e-4)
    assert_allclose(result.grad, g, rtol=1e-4, atol=0.5)  # an ulp of x changes it by 0.1
    if constraints:
        excess = np.asarray(jax.vmap(squares)(result.x)) - constraints.upper
        assert_allclose(result.violation, excess.max(axis=1).clip(0), atol=2e-6)
