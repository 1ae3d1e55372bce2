"""Other solvers in JAX, each as a function that can be jitted."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def optax_lbfgs(fun: Callable[[jax.Array], jax.Array], x0: jax.Array, tol: float) -> jax.Array:
    import optax

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state = carry
        f, g = value_and_grad(x, state=state)
        updates, state = solver.update(g, state, x, value=f, grad=g, value_fn=fun)
        return optax.apply_updates(x, updates), state

    def going(carry: Any) -> jax.Array:
        count, g = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((abs(g).max() > tol) & (count < 1000))

    return jax.lax.while_loop(going, step, (x0, solver.init(x0)))[0]


def optimistix_lbfgs(
    fun: Callable[..., jax.Array], x0: jax.Array, data: Any, tol: float = 1e-8
) -> jax.Array:
    """`fun(x, data)`, with implicit derivatives."""
    import optimistix

    solver = optimistix.LBFGS(rtol=tol, atol=tol)
    return optimistix.minimise(fun, solver, x0, data, max_steps=10_000, throw=False).value


def optimistix_in_box(fun: Any, x0: jax.Array, lower: float, upper: float, data: Any) -> jax.Array:
    """It takes no bounds, so x is a square above `lower`, or a sine between the two."""
    if np.isinf(upper):
        z0, to_x = jnp.sqrt(x0 - lower + 0.01), lambda z: lower + z**2  # it could not leave z = 0
    else:
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        z0, to_x = jnp.arcsin(0.999 * (x0 - middle) / half), lambda z: middle + half * jnp.sin(z)
    return to_x(optimistix_lbfgs(lambda z, data: fun(to_x(z), *data), z0, data, 1e-5))


def jaxopt_lbfgsb(fun: Any, x0: jax.Array, lower: float, upper: float, data: Any) -> jax.Array:
    """With its defaults, which have implicit derivatives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    bounds = jnp.full_like(x0, lower), jnp.full_like(x0, upper)
    return jaxopt.LBFGSB(fun, verbose=False).run(x0, bounds, *data).params
