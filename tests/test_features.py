"""Each feature of the README, with default settings and in float32, as a new user calls it."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jax_sdprp
from jax_sdprp import SDPRP, Constraint, PaperSDPRP, minimize

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.any_jax]

TARGET, ANSWER, X0 = np.float32([0.5, 3, -1]), [0.5, 1, 0], np.float32([0.2, 0.2, 0.2])
BOX = {"lower": 0, "upper": 1}


def fun(x, target=TARGET):
    return jnp.sum(jnp.cosh(x - target))


def assert_solved(result, expected=ANSWER):
    assert np.all(result.success), result.message
    assert_allclose(result.x, np.broadcast_to(expected, result.x.shape), atol=1e-4)


@pytest.mark.parametrize("method", [None, SDPRP(memory=0), PaperSDPRP()], ids=str)
def test_a_direct_call(method):
    assert_solved(minimize(fun, X0, **BOX, method=method))


def test_jit_vmap_and_grad():
    def total(targets):
        results = jax.vmap(lambda target: minimize(fun, X0, **BOX, args=(target,)))(targets)
        return jnp.sum(results.x), results

    gradient, results = jax.jit(jax.grad(total, has_aux=True))(np.tile(TARGET, (2, 1)))
    assert_solved(results)
    assert_allclose(gradient, [[1, 0, 0]] * 2, atol=1e-4)


def test_a_batch():
    assert_solved(jax_sdprp.minimize_batch(fun, np.tile(X0, (5, 1)), **BOX))


def test_a_pytree_with_its_history_and_its_error_bars():
    def misfit(p):
        return fun(p["a"]) + 2 * (p["b"] - 4) ** 2

    result = minimize(misfit, {"a": X0, "b": 0.0}, lower=0, upper={"a": 1}, history=True)
    assert_allclose([*result.x["a"], result.x["b"]], [*ANSWER, 4], atol=1e-4)
    assert result.history.fun[0] > result.history.fun[-1] == result.fun
    assert_allclose(jax_sdprp.inverse_hessian(misfit, result)["b"]["b"], 1 / 4, rtol=1e-4)


@pytest.mark.parametrize("size", [2, 200], ids=["interior point", "multipliers"])
def test_constraints(size):
    sphere = Constraint(lambda x: x @ x, size, size)
    result = minimize(jnp.sum, -np.linspace(1, 2, size, dtype="f"), constraints=sphere)
    assert_solved(result, -1)
    assert_allclose(result.multipliers[0], 0.5, rtol=1e-3)


def test_a_sharded_start():
    mesh = jax.make_mesh((1,), ("devices",))
    assert_solved(
        minimize(fun, jax.device_put(X0, jax.NamedSharding(mesh, jax.P("devices"))), **BOX)
    )


def test_steps_and_a_saved_state():
    first, file = jax_sdprp.init(fun, X0, **BOX), io.BytesIO()
    jax_sdprp.save_state(file, jax_sdprp.step(fun, first))
    state = jax_sdprp.load_state(io.BytesIO(file.getvalue()), first)
    while not state.done:
        state = jax_sdprp.step(fun, state)
    assert_solved(state.result)


def test_optax():
    solver, params = jax_sdprp.optax_sdprp(**BOX), jnp.asarray(X0)
    state = solver.init(params)
    while not state.done:
        updates, state = solver.update(params, state, params, value_fn=fun)
        params = optax.apply_updates(params, updates)
    assert_allclose(params, ANSWER, atol=1e-4)


def test_scipy():
    def on_host(x):
        return np.sum(np.cosh(x - TARGET))

    method = jax_sdprp.scipy_method
    assert_solved(scipy.optimize.minimize(on_host, X0, method=method, bounds=[(0, 1)] * 3))
