"""Objectives that lack some kind of derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, inverse_hessian, minimize

pytestmark = pytest.mark.any_jax

QUICK = {"method": SDPRP(0), "tol": 1e-9}


def root(v):
    """√v by Heron's rule, which has no reverse mode."""
    return jax.lax.while_loop(
        lambda r: jnp.any(abs(r * r - v) > 1e-14 * v), lambda r: (r + v / r) / 2, v + 1
    )


@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.slow
def test_an_objective_without_reverse_mode_is_solved_and_differentiated(n):
    def fun(x, t):
        return jnp.sum((root(x) - t) ** 2), jnp.sum(x > 0)

    def total(t):
        return minimize(fun, np.ones(n), lower=0.1, args=(t,), has_aux=True, **QUICK).x.mean()

    assert_allclose(jax.value_and_grad(total)(1.5), (1.5**2, 2 * 1.5), rtol=1e-6)


@jax.custom_vjp
def once(x):
    """exp, with a derivative that JAX cannot see into."""
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


once.defvjp(lambda x: (once(x),) * 2, lambda y, g: (jax.pure_callback(np.multiply, y, y, g),))


def opaque(x, t):
    return once(x) - t * x


def test_without_second_derivatives_fun_still_has_a_gradient():
    def value(t, upper):
        return minimize(opaque, 0.0, args=(t,), upper=upper, **QUICK).fun

    gradient = jax.jit(jax.grad(value, (0, 1)))
    assert_allclose(gradient(3.0, 9.0), (-np.log(3), 0), atol=1e-8)
    assert_allclose(gradient(3.0, 0.5), (-0.5, np.exp(0.5) - 3), atol=1e-8)


def test_what_needs_second_derivatives_says_so():
    def solution(t):
        return minimize(opaque, 0.0, args=(t,), **QUICK).x

    for derivative in (jax.grad(solution), jax.jit(jax.jacfwd(solution))):
        with pytest.raises(TypeError, match=r"second derivatives.*DirectAdjoint"):
            derivative(3.0)
    with pytest.raises(TypeError, match="inverse_hessian needs second derivatives"):
        inverse_hessian(opaque, minimize(opaque, 0.0, args=(3.0,), **QUICK), args=(3.0,))


def test_a_custom_vjp_that_calls_itself_has_them_in_reverse_mode():
    exp = jax.custom_vjp(lambda x: jnp.exp(x))
    exp.defvjp(lambda x: (exp(x),) * 2, lambda y, g: (y * g,))
    gradient = jax.grad(lambda t: minimize(lambda x: exp(x) - t * x, 0.0, **QUICK).x)
    assert_allclose(gradient(4.0), 1 / 4)
