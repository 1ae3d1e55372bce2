"""Bad constraints get an error that names them, or inside compiled code a status."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal

from jax_sdprp import SDPRP, Constraint, Status, minimize

GOOD = Constraint(jnp.sum, 1, 1)
BAD = {
    "constraints[1]: upper has shape (2,), which does not": Constraint(jnp.cos, upper=[1, 2]),
    "constraints[1]: lower[2] = 3.0 is above upper = 2.0": Constraint(jnp.cos, [1, 2, 3], 2),
    "constraints[1]: lower = nan": Constraint(jnp.cos, np.nan),
    "constraints[1]: lower has the key 'b'": Constraint(lambda x: {"a": x}, {"b": 0}),
    "JAX cannot trace constraints[1]": Constraint(np.linalg.norm, upper=1),
    "constraints[1]: its function returns bool": Constraint(lambda x: x < 1),
    "constraints[1]: its function returns None": Constraint(lambda x: None),
    "constraints[1].fun must be callable": Constraint(1.0, jnp.sum),
    "constraints[1] is a function": lambda x: x,
    "constraints[1]['type'] must be": {"type": "le", "fun": jnp.sum},
    "constraints[1]: dot_general requires": scipy.optimize.LinearConstraint(np.ones((1, 2)), 0, 1),
    "constraints[1] is a Bounds, but bounds are two arguments": scipy.optimize.Bounds(0, 1),
    "For a dict of constraints, pass its values()": {"sum": GOOD},
    "constraints[1] has keep_feasible": scipy.optimize.LinearConstraint(np.ones(3), 0, 1, True),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_constraint_is_named(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        minimize(jnp.sum, np.ones(3), constraints=[GOOD, BAD[message]])


@pytest.mark.parametrize(
    ("constraints", "multipliers", "message"),
    [
        ([GOOD], [1.0, 2.0], "an entry for each of the 1 constraints"),
        ([GOOD], np.ones(1), "must be a list"),
        ([GOOD, GOOD], [1.0, [1.0, 2.0]], "constraints[1]: multipliers[1] has shape (2,)"),
        ([GOOD], [{"a": 1.0}], "constraints[0]: multipliers[0] has the structure"),
        (None, [1.0], "no constraints"),
    ],
)
def test_multipliers_of_another_structure(constraints, multipliers, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        minimize(jnp.sum, np.ones(3), constraints=constraints, multipliers=multipliers)


@pytest.mark.slow
def test_traced_faults_get_a_status_and_leave_the_other_lanes_alone():
    def solve(lower, data, multiplier):
        constraints = Constraint(lambda x: x * data, lower, 2)
        options = {"multipliers": [multiplier], "method": SDPRP(0), "tol": 1e-8}
        return minimize(jnp.square, 5.0, constraints=constraints, **options)

    cases = np.array([(1, 1, 0), (3, 1, 0), (np.nan, 1, 0), (1, np.nan, 0), (1, 1, np.nan)])
    results = jax.vmap(solve)(*cases.T)
    expected = [Status.CONVERGED] + [Status.INVALID_BOUNDS] * 2 + [Status.NOT_FINITE] * 2
    assert_array_equal(results.status, expected)
    assert abs(results.x[0] - 1) < 1e-7 and np.isnan(results.fun[1])
    assert results[3].message.startswith("A constraint")
