"""Hundreds of leaves are cut and joined in steps. That changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_sdprp import SDPRP, minimize
from jax_sdprp.compiling import pieces

pytestmark = pytest.mark.any_jax


@pytest.mark.parametrize("count", [pieces.MANY, pieces.MANY + 1, pieces.FEW**3 + 1])
def test_cutting_and_joining_give_numpys_pieces(count):
    sizes = np.arange(count) % 3
    array = np.arange(2.0 * sizes.sum()).reshape(2, -1)
    parts = pieces.split(array, sizes.tolist(), 1)
    for part, expected in zip(parts, np.split(array, np.cumsum(sizes[:-1]), 1), strict=True):
        assert_array_equal(part, expected)
    assert_array_equal(pieces.join(parts, 1), array)


@pytest.mark.parametrize("count", [pieces.MANY, pieces.MANY + 1])
@pytest.mark.slow
def test_many_leaves_are_solved_batched_and_differentiated(count):
    def solution(gain):
        def fun(x):
            return sum(jnp.sum((leaf - gain * (i - 2.0)) ** 2) for i, leaf in enumerate(x))

        x0 = (np.ones(2),) * count
        return jnp.stack(minimize(fun, x0, lower=0, method=SDPRP(0), tol=1e-8).x)[:, 1]

    slopes, gains = np.maximum(np.arange(count) - 2, 0), np.array([1.0, 3.0])
    assert_allclose(solution(2.0), 2 * slopes, atol=1e-8)
    x, dx = jax.jit(jax.vmap(lambda gain: jax.jvp(solution, (gain,), (1.0,))))(gains)
    assert_allclose([x, dx], [np.outer(gains, slopes), [slopes, slopes]], atol=1e-8)
