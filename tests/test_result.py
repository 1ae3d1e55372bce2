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
