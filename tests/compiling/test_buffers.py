"""Once a call has returned, the user may change any array that they passed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_sdprp import SDPRP, init, inverse_hessian, minimize, minimize_batch, optax_sdprp, step

pytestmark = pytest.mark.any_jax

QUICK = {"method": SDPRP(0), "tol": 1e-8}
SIZE = 50_000  # enough that JAX returns before it has read an array


def aligned(shape, value):
    """A buffer that JAX uses in place."""
    room = np.empty(8 * np.prod(shape) + 64, np.uint8)
    buffer = np.ndarray(shape, float, room, -room.ctypes.data % 64)
    buffer[...] = value
    return buffer


def fun(x, data):
    return jnp.sum((x - data) ** 2)


def solve(x0, upper, data, **options):
    return minimize(fun, x0, upper=upper, args=(data,), **QUICK, **options)


def in_a_batch(x0, upper, data):
    return minimize_batch(fun, x0, upper=upper, args=(data,), **QUICK)


def stepped(x0, upper, data):
    state = init(fun, x0, upper=upper, args=(data,), **QUICK)
    return state, step(fun, state, args=(data,), method=SDPRP(0))


def updated(x0, upper, data):
    solver = optax_sdprp(upper=upper, **QUICK)
    state = solver.init(x0)
    return state, solver.update(None, state, x0, value_fn=fun, data=data)


def pulled_back(x0, upper, data):
    return jax.vjp(lambda data: solve(x0, upper, data).fun, data)


ENTRIES = {
    "minimize": solve,
    "no steps": lambda *arrays: solve(*arrays, max_steps=0),
    "closed over": lambda x0, upper, a: minimize(lambda x: fun(x, a), x0, upper=upper, **QUICK),
    "history": lambda *arrays: solve(*arrays, history=True),
    "made in place": lambda *arrays: solve(*map(jax.device_put, arrays), history=True),
    "batch": in_a_batch,
    "step": stepped,
    "optax": updated,
    "vmap": jax.vmap(solve),
    "vjp": pulled_back,
}


@pytest.mark.parametrize("entry", ENTRIES.values(), ids=ENTRIES)
@pytest.mark.slow
def test_what_a_call_returns_does_not_follow_the_buffers(entry):
    values, shape = (0.5, 2.0, 3.0), (2, SIZE)
    expected = jax.block_until_ready(entry(*(np.full(shape, value) for value in values)))
    for _ in range(3):
        buffers = [aligned(shape, value) for value in values]
        returned = entry(*buffers)
        for buffer in buffers:
            buffer[...] = np.nan
        for leaves in zip(*map(jax.tree.leaves, (returned, expected)), strict=True):
            assert_array_equal(*leaves)


def test_a_state_of_numpy_arrays():
    state = init(fun, np.zeros(3), upper=[1, 2, 9], args=(3.0,), **QUICK)
    on_host = jax.tree.map(np.array, state)
    returned = step(fun, on_host, args=(3.0,), method=SDPRP(0))
    for leaf in jax.tree.leaves(on_host):
        leaf[...] = 0
    for _ in range(9):
        returned = step(fun, returned, args=(3.0,), method=SDPRP(0))
    assert_allclose(returned.x, [1, 2, 3])


def test_inverse_hessian():
    def weighted(x, weights):
        return jnp.mean(jnp.cosh(weights * x))

    weights = aligned(SIZE, 2.0)
    result = minimize(weighted, 1.0, args=(weights,), **QUICK)
    variance = inverse_hessian(weighted, result, args=(weights,))
    weights[...] = np.nan
    assert_allclose(variance, 1 / 4)
