"""`scipy_method` on JAX objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from jax_sdprp import scipy_method
from jax_sdprp.interop.fingerprint import fingerprint

CENTRE = np.array([-1.0, 1 / 3, 3.0])
SOLUTION = [0, 1 / 3, 2]


def solve(fun, **keywords):
    return optimize.minimize(fun, np.ones(3), method=scipy_method, bounds=[(0, 2)], **keywords)


def valley(x, centre=CENTRE):
    return jnp.sum(jnp.cosh(x - centre))


def test_it_is_compiled_whole_in_float64(float32):
    seen = []

    def fun(x):
        seen.append(x)
        return valley(x)

    result = solve(fun, tol=1e-12)
    assert len(seen) == 2 < result.nfev
    assert result.success
    assert type(result.x) is type(result.jac) is np.ndarray
    assert_allclose(result.x, SOLUTION, atol=1e-12)
    assert_allclose(result.jac, np.sinh(result.x - CENTRE), atol=1e-14)
    assert not jax.config.jax_enable_x64


def test_data_changed_in_place_is_seen_without_compiling(float32, compilations):
    centre = CENTRE.copy()

    def fun(x):
        return valley(x, centre)

    assert_allclose(solve(fun).x, SOLUTION, atol=1e-5)
    compilations.clear()
    centre[:] = 0.75
    assert_allclose(solve(fun).x, 0.75, atol=1e-5)
    assert_allclose(solve(valley, args=(centre,)).x, 0.75, atol=1e-5)
    centre[:] = 1.25
    assert_allclose(solve(valley, args=(centre,)).x, 1.25, atol=1e-5)
    assert not compilations


def test_a_number_changed_inside_a_mutable_object_is_seen():
    settings = {}

    def fun(x):
        return valley(x, settings["centre"])

    for settings["centre"] in (0.5, 0.5 + 1e-9):
        assert_allclose(solve(fun, tol=1e-13).x, settings["centre"], rtol=1e-12)


def test_a_sweep_over_a_float_argument_compiles_once(compilations):
    solve(valley, args=(0.5,))
    compilations.clear()
    assert_allclose(solve(valley, args=(1.5,)).x, 1.5, atol=1e-5)
    assert not compilations


@pytest.mark.parametrize("paired", [True, False])
def test_a_supplied_gradient_is_compiled_too(paired):
    seen = []

    def fun(x):
        seen.append(x)
        value = jax.lax.stop_gradient(valley(x))
        return (value, jac(x)) if paired else value

    def jac(x):
        return jnp.sinh(x - CENTRE)

    assert_allclose(solve(fun, jac=paired or jac).x, SOLUTION, atol=1e-5)
    assert len(seen) == 2


@pytest.mark.parametrize("on_host", [True, False])
def test_a_jitted_closure_over_numpy_data_works_in_both_precisions(float32, on_host):
    centre = CENTRE.copy()
    jitted = jax.jit(jax.value_and_grad(lambda x: valley(x, centre)))

    def fun(x):
        value, gradient = jitted(x)
        return float(value) if on_host else value, gradient

    assert jitted(np.ones(3))[0].dtype == np.float32
    assert_allclose(solve(fun, jac=True, tol=1e-12).x, SOLUTION, atol=1e-12)
    assert jitted(np.ones(3))[0].dtype == np.float32


def test_an_objective_may_need_a_jax_array():
    result = solve(lambda x: valley(x.at[0].multiply(-1.0)))
    assert_allclose(result.x, [1, 1 / 3, 2], atol=1e-5)


def test_an_untraceable_objective_runs_on_the_host():
    result = solve(lambda x: valley(x) if x[0] >= 0 else jnp.inf)
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-5)


@pytest.mark.parametrize("maxfun", [1, 2, 4])
def test_maxfun_counts_the_first_call(maxfun):
    result = solve(valley, options={"maxfun": maxfun})
    assert (result.nfev, result.status) == (maxfun, 1)


def test_a_callback_sees_every_iterate_and_can_stop():
    def stop(intermediate_result):
        assert_allclose(intermediate_result.fun, np.cosh(points[0] - CENTRE).sum())
        raise StopIteration

    points = []
    result = solve(valley, callback=points.append)
    assert len(points) == result.nit
    assert_allclose(points[-1], SOLUTION, atol=1e-5)
    stopped = solve(valley, callback=stop)
    assert (stopped.status, stopped.success, stopped.nit) == (99, False, 1)
    assert_array_equal(stopped.x, points[0])


@pytest.mark.parametrize(
    "build",
    [
        lambda c: jax.jit(lambda x: valley(x, np.full(3, c))),
        lambda c: lambda x: jnp.sum(jax.nn.softplus(x * c) + jax.nn.relu(x)),
        lambda c: lambda x: jax.lax.scan(lambda s, v: (s + c * v, None), 0.0, x)[0],
        lambda c: lambda x: jax.lax.cond(x[0] > 0, lambda: c * x[1], lambda: x[2]),
        lambda c: lambda x: x[int(c)] ** 2,
    ],
    ids=["jit", "custom_jvp", "scan", "cond", "index"],
)
def test_traces_are_told_apart_exactly_when_they_differ(build):
    def key(constant):
        closed = jax.make_jaxpr(jax.value_and_grad(build(constant)))(np.ones(3))
        return fingerprint(closed.jaxpr), tuple(np.asarray(c).tobytes() for c in closed.consts)

    assert len({key(1.0), key(1.0)}) == 1
    assert key(1.0) != key(2.0)
