"""Other solvers in JAX, each as a function that can be jitted. They take no bounds."""

from collections.abc import Callable
from typing import Any

import jax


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


def optimistix_lbfgs(fun: Callable[..., jax.Array], x0: jax.Array, data: Any) -> jax.Array:
    """`fun(x, data)`, with implicit derivatives."""
    import optimistix

    solver = optimistix.LBFGS(rtol=1e-8, atol=1e-8)
    return optimistix.minimise(fun, solver, x0, data, max_steps=10_000, throw=False).value
