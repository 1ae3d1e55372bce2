import dataclasses
import json
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, PaperSDPRP, Status, init, minimize, step
from tests.support import all_methods, rosenbrock

PROBLEM = {"x0": [-1.2, 1.0, 0.0], "upper": [0.5, None, None], "max_steps": 100}


def finish(state, method):
    while not state.done:
        state = step(rosenbrock, state, method=method)
    return state


@all_methods
@pytest.mark.usefixtures("optimised")
def test_steps_in_a_scan_give_the_iterates_of_minimize(method):
    iterates = []
    expected = minimize(rosenbrock, method=method, callback=iterates.append, **PROBLEM)

    def body(state, _):
        state = step(rosenbrock, state, method=method)
        return state, state.x

    first = init(rosenbrock, method=method, **PROBLEM)
    assert (first.result.nit, first.result.nfev, first.result.status) == (0, 1, Status.RUNNING)
    last, path = jax.lax.scan(body, first, length=110)  # it runs on past the end
    assert_allclose(path[: len(iterates)], [iterate.x for iterate in iterates], atol=1e-11)
    chex.assert_trees_all_close(last.result, expected, atol=1e-11)
    chex.assert_trees_all_equal(expected, minimize(rosenbrock, method=method, **PROBLEM))


@all_methods
def test_a_saved_solve_resumes_to_the_same_result(method, tmp_path):
    first = state = init(rosenbrock, method=method, **PROBLEM)
    for _ in range(5):
        state = step(rosenbrock, state, method=method)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(state))
    with np.load(tmp_path / "state.npz") as saved:
        loaded = jax.tree.unflatten(jax.tree.structure(first), list(saved.values()))
    chex.assert_trees_all_equal(finish(loaded, method), finish(first, method))


STORED = {"memory=0": SDPRP(0), "memory=2": SDPRP(2), "paper": PaperSDPRP()}


@pytest.mark.parametrize("name", STORED)
def test_states_stored_in_format_1_still_resume(name):
    """The file holds PROBLEM after five steps. It must never be written again."""
    stored = json.loads((Path(__file__).parent / "state_format_1.json").read_text())[name]
    template = init(rosenbrock, method=STORED[name], **PROBLEM)
    paths, structure = jax.tree.flatten_with_path(template)
    assert [jax.tree_util.keystr(path) for path, _ in paths] == list(stored)
    leaves = [np.array(values, dtype) for dtype, values in stored.values()]
    state = jax.tree.unflatten(structure, leaves)
    assert state.result.nit == 5
    assert_allclose(finish(state, STORED[name]).x, finish(template, STORED[name]).x, atol=1e-5)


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
    with pytest.raises(ValueError, match="format version 2"):
        step(rosenbrock, dataclasses.replace(state, version=np.int32(2)))
    with pytest.raises(TypeError, match="state must come from init"):
        step(rosenbrock, state.x)
