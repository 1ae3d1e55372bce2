"""`scipy_method` on JAX objectives, with x64 off and on."""

import functools
import itertools
import types
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jax_sdprp import scipy_method
from jax_sdprp.interop.scipy.autodiff import is_sealed

pytestmark = pytest.mark.usefixtures("precision")
CENTRE = np.array([-1.0, 1 / 3, 3.0])
SOLUTION = [0, 1 / 3, 2]


@pytest.fixture(autouse=True)
def standard_promotion():
    with jax.numpy_dtype_promotion("standard"):
        yield


def solve(fun, x0=(1, 1, 1), **keywords):
    return optimize.minimize(fun, x0, method=scipy_method, bounds=[(0, 2)], **keywords)


def assert_solves(fun, expected=SOLUTION, atol=1e-3, **keywords):
    result = solve(fun, **keywords)
    assert result.success, result.message
    assert_allclose(result.x, expected, atol=atol)
    return result


def valley(x, centre=CENTRE):
    return jnp.sum(jnp.cosh(x - jnp.asarray(centre, float)))


@pytest.mark.slow
def test_fun_is_called_in_the_users_precision(precision):
    settings = []

    def fun(x):
        settings.append(jax.enable_x64.value)
        return valley(x)

    result = assert_solves(fun, atol=1e-5)
    assert len(settings) == result.nfev
    assert set(settings) == {precision is np.float64}
    assert type(result.x) is type(result.jac) is np.ndarray
    assert result.fun == valley(result.x)


@pytest.mark.parametrize("form", [valley, lambda x: float(valley(x))], ids=["array", "float"])
@pytest.mark.slow
def test_a_tolerance_beyond_float32_is_still_met(form, precision):
    def fun(x):
        return form(x) + form(x - 0.1)

    assert_solves(fun, (CENTRE + 0.05).clip(0, 2), atol=1e-8, tol=1e-9)
    assert jax.enable_x64.value == (precision is np.float64)


def test_a_jitted_closure_over_numpy_data_is_left_as_it_was(precision):
    centre = CENTRE.copy()
    jitted = jax.jit(jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x - centre))))
    assert_solves(jitted, jac=True, tol=1e-12, atol=1e-7)
    assert jitted(np.ones((1, 3)).ravel())[0].dtype == precision
    assert jax.jit(lambda x: x * centre)(1.0).dtype == precision


def test_new_data_is_seen_without_compiling(compilations):
    centre = CENTRE.copy()
    assert_solves(lambda x, shift: valley(x + shift, centre), args=(0.0,))
    compilations.clear()
    centre[:] = 0.75
    assert_solves(lambda x, shift: valley(x + shift, centre), 0.5, args=(0.25,))
    assert not compilations


def test_arrays_in_args_and_a_module_as_fun():
    class Loss(eqx.Module):
        centre: jax.Array

        def __call__(self, x):
            return valley(x, self.centre)

    assert_solves(valley, 1.5, args=(jnp.full(3, 1.5),))
    assert_solves(Loss(jnp.asarray(CENTRE)))


@pytest.mark.slow
def test_a_large_objective_without_state_gets_the_gradient_from_jax():
    centre = np.linspace(-1, 3, 600)
    for fun, args in [(valley, (centre,)), (jax.jit(lambda x: valley(x, centre)), ())]:
        result = assert_solves(fun, centre.clip(0, 2), 1e-4, x0=np.ones(600), args=args)
        assert result.nfev < 100


LOG = []


def test_whatever_could_keep_a_tracer_is_not_sealed():
    model, table, last = types.SimpleNamespace(), {}, None

    def remembers(x):
        nonlocal last
        last = x

    def marks(x):
        marks.x = x

    stateful = [remembers, marks, lambda x: print(x), lambda x: LOG.append(x), table.get, model]
    stateful += [lambda x: [remembers(v) for v in x], lambda x, log=LOG: x, jax.vmap(remembers)]
    stateful += [functools.partial(valley, centre=table), np.array([None])]
    assert not any(is_sealed(value, set()) for value in stateful)
    assert is_sealed((valley, lambda x: sum(jnp.sin(v) for v in x), CENTRE, 2.0), set())


def test_a_guarded_objective():
    def fun(x):
        try:
            value = valley(x)
            return value if np.isfinite(value) else 1e10
        except Exception:
            return 1e10

    assert_solves(fun)


def test_objectives_with_state_see_every_call_and_no_tracer():
    model, log = types.SimpleNamespace(best=np.inf), []

    def stores(x):
        model.x = 2 * x
        return valley(model.x / 2)

    def logs(x):
        log.append(x[0] + jnp.zeros(()))
        return valley(x)

    def formats(x):
        model.best = min(model.best, valley(x))
        model.text = f"{model.best:.3f}"
        return valley(x)

    assert_solves(stores), assert_solves(formats)
    assert assert_solves(logs).nfev == len(np.array(log))
    assert isinstance(model.x, np.ndarray) and float(model.text) == pytest.approx(4.086)


@pytest.mark.parametrize("period", [3, 7])
def test_an_objective_that_logs_now_and_then_is_never_traced(period):
    log, calls = [], itertools.count(1)

    def fun(x):
        value = valley(x)
        if next(calls) % period == 0:
            log.append(value)
        return value

    assert assert_solves(fun).nfev // period == len(np.array(log))


def test_eps_steps_over_a_staircase():
    def fun(x):
        return jnp.sum((jnp.round(100 * x) / 100 - 1.5) ** 2)

    # A forward difference is the slope half a step ahead, so x is no nearer than the step allows.
    assert_solves(fun, 1.5, atol=0.05, x0=[0.5, 0.2, 1.9], options={"eps": 0.05})


def test_objectives_that_need_float32():
    def scanned(x):
        terms = jnp.cosh(x - jnp.asarray(CENTRE))
        return jax.lax.scan(lambda s, v: (s + v, None), carry, terms)[0]

    def convolved(x):
        return valley(jax.lax.conv(jnp.asarray(x)[None, None], kernel, (1,), "SAME")[0, 0])

    carry, kernel = jnp.zeros(()), jnp.ones((1, 1, 1))
    assert_solves(scanned), assert_solves(convolved)
    assert_allclose(solve(convolved, tol=1e-13).x, SOLUTION, atol=1e-5)


def test_a_random_draw_is_the_users_own():
    def draw():
        return 1 + jax.random.normal(jax.random.key(0), (3,)) / 4

    def fun(x):
        return jnp.sum((x - draw()) ** 2) + 2 * jnp.sum((x - 1) ** 2)

    assert_solves(fun, (draw() + 2) / 3)
    assert_allclose(solve(fun, tol=1e-13).x, (draw() + 2) / 3, atol=1e-5)


def test_a_gradient_that_only_jax_finds_singular_or_absent():
    assert_solves(
        lambda x: jnp.sum((x - 1) ** 2) + 0.1 * jnp.linalg.norm(x),
        1 - 0.05 / 3**0.5,
        x0=np.zeros(3),
    )
    assert_solves(lambda x: jax.lax.stop_gradient(valley(x)))


def test_thread_workers():
    with ThreadPoolExecutor(2) as pool:
        assert_solves(lambda x: float(valley(jnp.asarray(x))), options={"workers": pool.map})


def test_an_objective_may_need_a_jax_array_or_a_number():
    assert_solves(lambda x: valley(x.at[0].multiply(-1.0)), [1, 1 / 3, 2])
    assert_solves(lambda x: valley(x) if x[0] >= 0 else jnp.inf)


@pytest.mark.parametrize("maxfun", [1, 2, 4])
def test_maxfun_counts_every_call(maxfun):
    result = solve(valley, options={"maxfun": maxfun})
    assert (result.nfev, result.status, result.fun) == (maxfun, 1, valley(result.x))
