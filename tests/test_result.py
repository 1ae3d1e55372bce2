import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_sdprp import Status, minimize


@pytest.fixture(scope="module")
def result():
    return minimize(lambda x: jnp.sum((x["w"] - 2) ** 2), {"w": np.zeros((30, 40))}, upper=1)


def test_each_status_has_its_own_message(result):
    messages = {dataclasses.replace(result, status=np.int32(code)).message for code in Status}
    assert len(messages) == len(Status)


def test_a_status_is_found_by_its_array(result):
    assert Status(result.status) is Status.CONVERGED
    assert Status(np.array(4)) is Status.STALLED
    for other in (jnp.int32(99), jnp.array([0, 4]), "CONVERGED"):
        with pytest.raises(ValueError):
            Status(other)


def test_a_large_result_prints_briefly(result):
    text = repr(result)
    assert "CONVERGED" in text
    assert "['w'] float64[30, 40]" in text
    assert len(text) < 250


def test_a_batch_is_summarised_by_status(result):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 5), result)
    batch = dataclasses.replace(
        batch, status=np.int32([0, 0, 4, 0, 2]), nit=np.int32([1, 0, 7, 1, 9]), _cut_short=None
    )
    lines = batch.message.splitlines()
    assert [line[:14] for line in lines] == ["3 of 5: Conver", "1 of 5: Stoppe", "1 of 5: Stalle"]
    assert "In 1 of them: The start already" in lines[0]
    assert "CONVERGED × 3, MAX_STEPS × 1, STALLED × 1" in repr(batch)
    assert "0 to 9" in repr(batch)


def test_a_traced_result_can_be_printed(result):
    seen = []
    jax.jit(lambda result: seen.extend([repr(result), result.message]))(result)
    assert seen[0].startswith("Result(")
    assert "tracing" in seen[1]


def test_every_parameter_of_a_fit_is_printed(result):
    x = {f"rate_{i}": np.float64(i + 0.25) for i in range(30)} | {"curve": np.arange(20.0)}
    text = repr(dataclasses.replace(result, x=x))
    assert all(f"['rate_{i}'] {i}.25" in text for i in range(30))
    assert "18., 19.]" in text


def test_a_batch_gives_its_lanes_by_index_and_is_still_one_object():
    def solve(target):
        return minimize(lambda x: (x["w"] - target) ** 2, {"w": 0.0, "name": "fit"}, upper=2.5)

    results = jax.vmap(solve)(jnp.arange(4.0))
    for lane in (results[3], results[-1], results[jnp.argmax(results.fun)]):
        assert (lane.x, lane.fun, lane.status.shape) == ({"w": 2.5, "name": "fit"}, 0.25, ())
    assert jax.jit(lambda i: results[i].fun)(3) == 0.25
    assert results[1:].fun.shape == results[results.fun < 0.1].fun.shape == (3,)
    with pytest.raises(IndexError):
        results[4]
    with pytest.raises(TypeError, match="only a batch"):
        results[0][0]
    assert results and not np.iterable(results) and np.array([results, results]).shape == (2,)


def test_what_is_not_finite_is_named():
    def solve(rates, data):
        def fun(x):
            return jnp.sum(jnp.sqrt(x["rates"])) + (x["gain"] - data) ** 2

        return minimize(fun, {"gain": 1.0, "rates": rates}, tol=1e-5)

    starts = np.array([[1, 1], [1, 0], [np.inf, 1]])
    results = jax.vmap(solve)(starts, np.array([np.nan, 1, 1]))
    assert results.message.startswith("3 of 3: The objective is not finite at x0.")
    assert results[1].message.startswith("The gradient is not finite in x0['rates'][1].")
    assert results[2].message.startswith("The start is not finite.")
