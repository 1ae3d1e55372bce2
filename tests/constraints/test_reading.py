"""Constraints in the forms that SLSQP takes give SLSQP's answer."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from jax_sdprp import SDPRP, inverse_hessian, minimize

QUICK = {"method": SDPRP(0), "tol": 1e-7}
ROW, TARGET = np.ones((1, 2)), np.array([1.0, 3.0])
NEAREST = [-0.5, 1.5]  # to the target, of the points whose sum is 1
SUM = LinearConstraint(ROW, 1, 1)


def distance(x):
    return jnp.sum((x - TARGET) ** 2)


FORMS = {
    "one": lambda: SUM,
    "generator": lambda: (constraint for constraint in [SUM]),
    "values": lambda: {"sum": SUM}.values(),
    "keep_feasible": lambda: LinearConstraint(ROW, 1, 1, keep_feasible=True),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_linear_constraint_and_a_tuple_for_x0(form):
    result = minimize(distance, (0, 0.0), constraints=form(), **QUICK)
    assert_allclose(result.x, NEAREST, atol=1e-6)
    covariance = inverse_hessian(distance, result, constraints=form())
    assert_allclose(covariance, [[0.25, -0.25], [-0.25, 0.25]], atol=1e-6)


@pytest.mark.slow
def test_scipys_functions_get_a_tuple_of_scalars_as_a_vector():
    constraints = [
        LinearConstraint(scipy.sparse.csr_array(ROW), ub=5),
        NonlinearConstraint(lambda x: x * x, [0.25, 0], [0.25, 4], keep_feasible=[True, False]),
        {"type": "ineq", "fun": lambda x: 3 - x @ x},
    ]
    x0 = jnp.array(1.0), jnp.array(1.0)
    result = minimize(lambda x: distance(jnp.stack(x)), x0, constraints=constraints, **QUICK)
    assert_allclose(result.x, [0.5, np.sqrt(2.75)], atol=1e-6)


def test_a_matrix_cannot_multiply_a_dict():
    with pytest.raises(TypeError, match=r"constraints\[0\].*x0 to be one vector, but it is a dict"):
        minimize(lambda x: x["a"], {"a": 0.0, "b": 0.0}, constraints=SUM)
