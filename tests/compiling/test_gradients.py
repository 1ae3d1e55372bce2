"""Custom derivative rules are JAX's to call, and the cache holds none of them."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_sdprp
from jax_sdprp import SDPRP, inverse_hessian

pytestmark = pytest.mark.any_jax

minimize = functools.partial(jax_sdprp.minimize, method=SDPRP(0), tol=1e-9)


def difference():
    """a - b, by a rule whose residuals depend on what is perturbed, as diffrax's do."""

    def forward(a, b):
        return a.value - b.value, {name: () for name, v in (("a", a), ("b", b)) if v.perturbed}

    def backward(perturbed, g):
        return (g if "a" in perturbed else None), (-g if "b" in perturbed else None)

    subtract = jax.custom_vjp(lambda a, b: a - b)
    subtract.defvjp(forward, backward, symbolic_zeros=True)
    return jax.jit(subtract)


@pytest.mark.parametrize("before", [(), (0,), (1,), (0, 1), (1, 0)])
def test_the_users_own_gradients_before_and_after(before):
    subtract = difference()

    def fun(x, t):
        return subtract(x, t) ** 2

    x, t, slopes = jnp.array(1.0), jnp.array(3.0), (-4, 4)
    for argument in before:
        assert jax.grad(fun, argument)(x, t) == slopes[argument]
    for _ in range(2):
        assert_allclose(minimize(fun, x, args=(t,)).x, 3)
        assert (jax.grad(fun)(x, t), jax.jit(jax.grad(fun, 1))(x, t)) == slopes


def nested(curvature):
    """x²/2, whose second derivative is what a rule within its rule says."""
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvp(lambda x, dx: (x[0], curvature * dx[0]))
    half_square = jax.custom_jvp(lambda x: x**2 / 2)
    half_square.defjvp(lambda x, dx: (x[0] ** 2 / 2, slope(x[0]) * dx[0]))
    return half_square


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_functions_that_differ_in_a_rule_within_a_rule(wrap, compilations):
    def solve(t, half_square):
        return minimize(lambda x: half_square(x) - t * x, 1.0)

    for curvature in (2.0, 4.0, 2.0):
        half_square = wrap(nested(curvature))
        compilations.clear()
        assert_allclose(inverse_hessian(half_square, solve(0.0, half_square)), 1 / curvature)
        assert_allclose(jax.grad(lambda t, f=half_square: solve(t, f).x)(3.0), 1 / curvature)
    assert wrap is jax.jit or not compilations  # JAX compiles a new jitted function's parts


def closing_vjp(x, t):
    twice = 2 * t
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * x * g * twice / (2 * t),))
    return square(x - t)


def closing_jvp(x, t):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(x[0]), 2 * x[0] * dx[0] * t / t))
    return square(x - t)


@pytest.mark.parametrize("fun", [closing_vjp, closing_jvp])
@pytest.mark.slow
def test_a_rule_that_closes_over_args(fun):
    def solve(t):
        return minimize(fun, 0.5, args=(t,))

    assert_allclose([solve(2.0).x, solve(3.0).x], [2, 3])
    assert_allclose(jax.jit(jax.vmap(solve))(jnp.array([4.0, 5.0])).x, [4, 5])
    assert_allclose(inverse_hessian(fun, solve(2.0), args=(2.0,)), 1 / 2)


def test_a_rule_that_alone_reads_a_traced_value():
    def solve(t):
        fun = jax.custom_vjp(lambda x: 0 * x)
        fun.defvjp(lambda x: ((x - t) ** 2, x), lambda x, g: (2 * (x - t) * g,))
        return minimize(fun, 0.5).x

    assert_allclose(jax.vmap(solve)(jnp.array([4.0, 5.0])), [4, 5])


def test_a_faulty_rule_raises_what_jax_would():
    fun = jax.custom_vjp(lambda x: jnp.sum(x**2))
    fun.defvjp(lambda x: (fun(x), x), lambda x, g: (jnp.ones(7),))
    with pytest.raises(ValueError) as expected:
        jax.grad(fun)(jnp.ones(2))
    with pytest.raises(ValueError) as found:
        minimize(fun, jnp.ones(2))
    assert str(expected.value) in str(found.value)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.slow
def test_no_rule_is_kept(wrap):
    def use():
        def rule(x, dx):
            return exp(x[0]), exp(x[0]) * dx[0]

        exp = jax.custom_jvp(lambda x: jnp.exp(x))
        exp.defjvp(rule)
        fun = wrap(lambda x, t: exp(x) - t * x)
        assert_allclose(inverse_hessian(fun, minimize(fun, 0.0, args=(2.0,)), args=(2.0,)), 1 / 2)
        assert_allclose(jax.grad(lambda t: minimize(fun, 0.0, args=(t,)).x)(2.0), 1 / 2)
        return weakref.ref(rule)

    reference = use()
    while reference() and gc.collect():  # each of JAX's weak caches lets go in its turn
        pass
    assert reference() is None


def test_a_jitted_objective_with_a_rule_is_not_differentiated_again(monkeypatch):
    data = np.array([1.0, 3.0])
    fun = jax.jit(lambda x: jnp.sum(jax.nn.relu(x - data) ** 2 + jax.nn.relu(data - x) ** 2))
    first = minimize(fun, 0.0).x
    monkeypatch.delattr(jax, "vjp")
    monkeypatch.delattr(jax, "jvp")
    assert_allclose([first, minimize(fun, 1.0).x], 2)
