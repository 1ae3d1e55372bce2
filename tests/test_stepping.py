import dataclasses

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, PaperSDPRP, Status, init, minimize, step
from tests.support import all_methods, rosenbrock

PROBLEM = {"x0": [-1.2, 1.0, 0.0], "upper": [0.5, None, None], "max_steps": 100}


@all_methods
@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
@pytest.mark.core
def test_steps_in_a_scan_give_the_iterates_of_minimize(method):
    iterates = []
    expected = minimize(rosenbrock, method=method, callback=iterates.append, **PROBLEM)

    def body(state, _):
        state = step(rosenbrock, state, method=method)
        return state, state.x

    first = init(rosenbrock, method=method, **PROBLEM)
    assert (first.result.nit, first.result.nfev, first.result.status) == (0, 1, Status.RUNNING)
    last, path = jax.lax.scan(body, first, length=110)  # it runs on past the end
    assert len(iterates) == expected.nit > 10
    assert_allclose(path[: len(iterates)], [iterate.x for iterate in iterates], atol=1e-11)
    chex.assert_trees_all_close(last.result, expected, atol=1e-11)
    # A direct call is another program, whose rounding a long path of the paper's method magnifies.
    short = PROBLEM | {"max_steps": 20} if isinstance(method, PaperSDPRP) else PROBLEM
    observed = minimize(rosenbrock, method=method, callback=iterates.append, **short)
    chex.assert_trees_all_close(observed, minimize(rosenbrock, method=method, **short), atol=1e-11)


@pytest.mark.slow
def test_vmap_of_step():
    states = jax.vmap(lambda x0: init(rosenbrock, x0, lower=0))(
        np.array([[0.0, 2], [1, 1], [3, 0]])
    )
    advance = jax.jit(jax.vmap(lambda state: step(rosenbrock, state)))
    while not states.done.all():
        states = advance(states)
    assert_allclose(states.x, np.ones((3, 2)), atol=1e-4)


def test_a_state_that_does_not_fit_is_refused():
    state = init(rosenbrock, method=SDPRP(0), **PROBLEM)
    with pytest.raises(ValueError, match="another method"):
        step(rosenbrock, state)
    with pytest.raises(ValueError, match="format version 6"):
        step(rosenbrock, dataclasses.replace(state, version=np.int32(6)))
    with pytest.raises(TypeError, match="state must come from init"):
        step(rosenbrock, state.x)
