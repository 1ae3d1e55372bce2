"""Endings that invite a false success, by every driver."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from benchmarks.accuracy import warm_starts
from benchmarks.problems import sequences
from jax_sdprp import Status, init, minimize, minimize_batch, optax_sdprp, scipy_method, step
from tests.support import rosenbrock

# Each is f(x), and the factor by which its gradient is wrong. They share one program.
KINDS = {
    "kink": (lambda x: jnp.abs(x**2 - 2), 1),
    "wells": (lambda x: (x**2 - 1) ** 2, 1),
    "wells from zero": (lambda x: x**4 - 2 * x**2, 1),
    "narrow and wrong": (lambda x: (1e6 * x - 1) ** 2, -1),
    "faint and wrong": (lambda x: 1e-9 * x**2, -1),
}


@jax.custom_jvp
def misleading(x, factor):
    return x


misleading.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))


@jax.jit
def fun(x, kind):
    branches = [lambda x, f=f, c=c: f(misleading(x, c * 1.0)) for f, c in KINDS.values()]
    return jax.lax.switch(kind, branches, x[0])


class Ending(NamedTuple):
    x: float
    success: bool


def directly(x0, kind, lower, upper):
    return minimize(fun, x0, args=(kind,), lower=lower, upper=upper)


def batched(x0, kind, lower, upper):
    result = minimize_batch(fun, x0[None], args=(kind[None],), lower=lower, upper=upper)
    return Ending(result.x[0], result.success[0])


def stepped(x0, kind, lower, upper):
    state = init(fun, x0, args=(kind,), lower=lower, upper=upper)
    while not state.done:
        state = step(fun, state, args=(kind,))
    return state.result


@jax.jit
def by_optax(x0, kind, lower, upper):
    solver = optax_sdprp(lower=lower, upper=upper)

    def update(carry):
        updates, state = solver.update(carry[0], carry[1], carry[0], value_fn=fun, kind=kind)
        return optax.apply_updates(carry[0], updates), state

    x, state = jax.lax.while_loop(lambda carry: ~carry[1].done, update, (x0, solver.init(x0)))
    return Ending(x, state.solver.result.success)


both = jax.jit(jax.value_and_grad(fun))


def by_scipy(x0, kind, lower, upper, **options):
    def on_host(x):
        return both(x.astype(x0.dtype), kind)

    bounds = [(lower, upper)]
    return scipy.optimize.minimize(on_host, x0, (), scipy_method, True, bounds=bounds)


@pytest.fixture(
    params=[directly, jax.jit(directly), batched, stepped, by_optax, by_scipy],
    ids=["direct", "jit", "batch", "step", "optax", "scipy"],
)
def driver(request):
    return request.param


def solve(driver, dtype, name, x0, lower=-np.inf, upper=np.inf):
    kind = np.array(list(KINDS).index(name), np.int32)
    result = driver(np.array([x0], dtype), kind, np.array(lower, dtype), np.array(upper, dtype))
    return Ending(float(result.x[0]), bool(result.success))


def check_starts_beside_a_maximum(solve, dtype, every):
    least = int(np.log10(np.finfo(dtype).tiny))
    for name in ("wells", "wells from zero"):
        for power in [*range(-1, least, -every), -10, -20, max(-300, least)]:
            x, success = solve(name, 10.0**power)
            assert success and abs(abs(x) - 1) < 1e-5, (name, power)


@pytest.mark.slow
def test_no_driver_ends_falsely(driver):
    run = functools.partial(solve, driver, np.float64)
    for start in (1e-6, 0.0):
        assert_allclose(abs(run("kink", start).x), np.sqrt(2), rtol=1e-7)
    assert not run("narrow and wrong", 3e-6, 0, 5e-6).success
    assert not run("faint and wrong", 1.0).success
    check_starts_beside_a_maximum(run, np.float64, 7 if driver is directly else 100)


def test_a_start_beside_a_maximum_in_float32(float32):
    run = functools.partial(solve, directly, np.float32)
    check_starts_beside_a_maximum(run, np.float32, 1)
    assert not run("narrow and wrong", 3e-6, 0, 5e-6).success


@pytest.mark.slow
def test_one_tiny_variable_beside_a_maximum_among_others_that_settle(precision):
    def mixed(x, stiffness):
        return (x[0] ** 2 - 1) ** 2 + stiffness * jnp.cosh(x[1] - 3)

    for stiffness in (1.0, 1e6):
        for start in (1e-4, 1e-8, 1e-12, 1e-20, 1e-30):
            result = minimize(mixed, [start, 1.0], args=(stiffness,))
            assert result.success
            assert_allclose(abs(result.x), [1, 3], atol=1e-4, err_msg=str((stiffness, start)))


@pytest.mark.slow
def test_a_way_off_a_saddle_is_followed_though_the_other_variables_have_settled(precision):
    def fun(x, stiffness):
        return stiffness * rosenbrock(x[:2]) + (x[2] ** 2 - 1) ** 2

    for rng in map(np.random.default_rng, range(40)):
        result = minimize(fun, [*rng.uniform(-2, 2, 2), 0], args=(10 ** rng.uniform(-2, 3),))
        assert result.success
        assert_allclose(abs(result.x), 1, atol=1e-3)


def test_a_limit_returns_the_last_point():
    def plateau(x):
        return -jnp.exp(-rosenbrock(x))

    result = minimize(plateau, [-1.2, 1.0], max_steps=22)
    assert result.status == Status.MAX_STEPS and result.fun < -0.1


@pytest.mark.parametrize("start", [2.0, 1.0 + 1.99**0.5, 40.0])
def test_a_wrong_gradient_ends_no_higher_than_rounding_above_the_start(start):
    result = scipy.optimize.minimize(
        lambda x: (x - 1) ** 2, [start], (), scipy_method, lambda x: -2 * x, options={"maxiter": 20}
    )
    assert not result.success
    assert result.fun <= (start - 1) ** 2 + 1000 * np.spacing((start - 1) ** 2)


@pytest.mark.slow
def test_a_gradient_of_the_wrong_sign_is_no_success_though_it_meets_the_tolerance():
    def fun(x):
        return 1e-9 * jnp.sum((x - 1) ** 2), -2e-9 * (x - 1)

    starts = 1 + np.random.default_rng(0).standard_normal((20, 2))
    result = jax.vmap(lambda x0: minimize(fun, x0, value_and_grad=True))(starts)
    assert not result.success.any()


@pytest.mark.parametrize("size", [2, 20])
@pytest.mark.slow
def test_a_tiny_gradient_with_one_wrong_sign_is_no_success(size, precision):
    def fun(x, target):
        return 1e-6 * jnp.sum((x - target) ** 2), (2e-6 * (x - target)).at[-1].multiply(-1)

    starts, targets = np.random.default_rng(0).standard_normal((2, 24, size)).astype(precision)
    starts[::2] = 0
    result = minimize_batch(fun, starts, args=(targets,), value_and_grad=True)
    assert not result.success.any()


@pytest.mark.parametrize("limit", [1.0, np.inf])
@pytest.mark.slow
def test_a_controller_that_comes_to_rest_wastes_nothing(limit):
    sequence = sequences.controller(limit=limit)
    tally = warm_starts.follow(sequence, warm_starts.ours(sequence), np.float32)
    assert tally.failures == 0 and np.mean(tally.counts) < 1.5 * tally.counts[0]  # which is cold
    assert tally.error < 1e-5 / 0.2  # the tolerance over the least curvature


@pytest.mark.slow
@pytest.mark.usefixtures("float32", "optimised")
def test_controllers_near_rest_seldom_stall_though_rounding_leaves_f_flat():
    sequence = sequences.controller(limit=np.inf)
    solve = jax.jit(jax.vmap(warm_starts.ours(sequence)))
    states = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    x, failures, counts = np.zeros((3000, 12), np.float32), [], []
    for _ in range(sequence.length):
        result = solve(x, np.float32(states))
        x, states = result.x, sequence.following(states.T, np.float64(result.x).T).T
        failures.append(~result.success)
        counts.append(result.nfev)
    assert np.mean(failures) < 1 / 1000  # so that a run of 80 solves seldom meets one
    assert np.mean(counts[-20:]) < 2 * np.mean(counts[0])  # the first are cold, and far from rest


@pytest.mark.parametrize("shape", [(0.3, 8.0, 0.05, 20), (0.2, 8.0, 0.1, 10)])
@pytest.mark.slow
def test_a_pendulum_costs_less_at_rest_than_cold_or_on_its_way(shape, float32):
    """It comes so near to rest that its slopes underflow."""
    sequence = sequences.pendulum(*shape)._replace(length=240)
    tally = warm_starts.follow(sequence, warm_starts.ours(sequence), np.float32)
    assert tally.failures == 0 and abs(tally.data).max() < 1e-9
    assert np.mean(tally.counts[-80:]) < min(tally.counts[0], np.mean(tally.counts[20:60]))


def test_a_short_step_with_an_unseen_gain_does_not_end_a_solve_in_tiny_units(float32):
    def hidden(x):
        return 1e-12 * (rosenbrock(x / 1e-6) + 1e4)

    result = minimize(hidden, [-1.2e-6, 1e-6])
    assert result.success
    assert_allclose(result.x, 1e-6, rtol=1e-3)


def test_a_variable_that_is_truly_tiny_is_not_taken_for_noise_in_a_wide_box(precision):
    result = minimize(lambda x: 1e-12 * rosenbrock(x / 1e-6), [-1.2e-6, 1e-6], lower=-1, upper=1)
    assert result.success
    assert_allclose(result.x, 1e-6, rtol=1e-4)
