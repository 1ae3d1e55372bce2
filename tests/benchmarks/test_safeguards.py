"""The switches that measure what each safeguard buys."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.safeguards import without_each
from benchmarks.accuracy.switches import NONE, SAFEGUARDS
from jax_sdprp import minimize


@pytest.mark.slow
def test_every_switch_fits_the_code_and_turns_off_only_its_own_safeguard():
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    names = {NONE: "None"} | dict(enumerate(SAFEGUARDS))
    x0 = np.zeros((1, 1))  # a maximum, which only the saddle check can leave
    answers = dict(without_each(names, wells, x0, x0 - 2, x0 + 2, ()))
    assert [name for name, answer in answers.items() if answer.x == 0] == ["Saddle check"]
    assert_allclose(abs(minimize(wells, x0[0]).x), 1)  # the code is as it was
