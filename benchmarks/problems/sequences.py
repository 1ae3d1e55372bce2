"""Sequences of problems, each started from the last one's answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize


class Sequence(NamedTuple):
    """Each problem minimises `objective(x, data)` in one box."""

    name: str
    objective: Callable[[jax.Array, Any], jax.Array]
    x0: np.ndarray
    lower: float
    upper: float
    data: np.ndarray  # of the first problem
    following: Callable[[np.ndarray, np.ndarray], np.ndarray]  # the next data, from these and x
    exact: Callable[[np.ndarray], np.ndarray]  # the minimiser for these data
    length: int


def _least_squares(a: np.ndarray, b: np.ndarray, lower: float, upper: float) -> np.ndarray:
    return scipy.optimize.lsq_linear(a, b, (lower, upper), method="bvls", tol=1e-14).x


def controller(goal: float = 5.0, limit: float = 1.0, dt: float = 0.2) -> Sequence:
    """A double integrator that plans 12 inputs ahead, applies the first, and comes to rest."""
    lags = np.tril(np.subtract.outer(np.arange(12), np.arange(12)) + 0.5)
    to_position, to_speed, times = lags * dt**2, np.tri(12) * dt, dt * np.arange(1, 13)

    def objective(inputs: jax.Array, state: jax.Array) -> jax.Array:
        def move(now: jax.Array, push: jax.Array) -> tuple[jax.Array, jax.Array]:
            position, speed = now[0] + dt * now[1] + dt**2 / 2 * push, now[1] + dt * push
            return jnp.stack([position, speed]), (position - goal) ** 2 + 0.1 * (speed**2 + push**2)

        return jnp.sum(jax.lax.scan(move, state, inputs)[1])

    def following(state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return state + dt * np.array([state[1] + dt / 2 * inputs[0], inputs[0]])

    def exact(state: np.ndarray) -> np.ndarray:
        a = np.vstack([to_position, 0.1**0.5 * to_speed, 0.1**0.5 * np.eye(12)])
        misses = [goal - state[0] - times * state[1], np.full(12, -(0.1**0.5) * state[1])]
        return _least_squares(a, np.concatenate([*misses, np.zeros(12)]), -limit, limit)

    start = np.array([goal - 5, 0.0])
    return Sequence(
        "Controller", objective, np.zeros(12), -limit, limit, start, following, exact, 80
    )


def pendulum(angle: float = 0.3, limit: float = 8.0, dt: float = 0.05, steps: int = 20) -> Sequence:
    """Torques that balance an inverted pendulum, which comes to rest upright, with no torque."""

    def move(now: Any, torque: Any) -> jax.Array:
        speed = now[1] + dt * (9.8 * jnp.sin(now[0]) + torque)
        return jnp.stack([now[0] + dt * speed, speed])

    def misses(torques: jax.Array, state: jax.Array) -> jax.Array:
        path = jax.lax.scan(lambda now, torque: (move(now, torque),) * 2, state, torques)[1]
        return jnp.concatenate([3 * path[:, 0], 0.3 * path[:, 1], 0.1 * torques])

    both = jax.jit(misses), jax.jit(jax.jacfwd(misses))

    def exact(state: np.ndarray) -> np.ndarray:
        options = {"bounds": (-limit, limit), "xtol": 1e-14, "ftol": 1e-14, "gtol": None}
        with jax.enable_x64(True):
            return scipy.optimize.least_squares(both[0], x0, both[1], args=(state,), **options).x

    def following(state: np.ndarray, torques: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(move(state, torques[0]))

    def objective(torques: jax.Array, state: jax.Array) -> jax.Array:
        return jnp.sum(misses(torques, state) ** 2)

    x0, start = np.zeros(steps), np.array([angle, 0.0])
    return Sequence("Pendulum", objective, x0, -limit, limit, start, following, exact, 120)


def regularisation_path() -> Sequence:
    """A non-negative lasso with 50 weights, whose penalty falls by a fifth each time."""
    rng = np.random.default_rng(0)
    a = rng.standard_normal((200, 50)) + 0.5 * rng.standard_normal((200, 1))
    b = a[:, :10] @ rng.uniform(0, 2, 10) + rng.standard_normal(200)
    shift = a @ np.linalg.solve(a.T @ a, np.ones(50))  # completes the square

    def objective(x: jax.Array, penalty: jax.Array) -> jax.Array:
        design, seen = (jnp.asarray(array, x.dtype) for array in (a, b))
        return jnp.sum((design @ x - seen) ** 2) / 2 + penalty * jnp.sum(x)

    def exact(penalty: np.ndarray) -> np.ndarray:
        return _least_squares(a, b - penalty * shift, 0, np.inf)

    box, first = (np.zeros(50), 0, np.inf), np.max(a.T @ b)
    return Sequence("Regularisation path", objective, *box, first, lambda p, _: 0.8 * p, exact, 40)


def augmented_lagrangian(weight: float = 3.0) -> Sequence:
    """The nearest point of [0, 1]³⁰ that meets five equations. The data are their multipliers."""
    rng = np.random.default_rng(1)
    a, target = rng.standard_normal((5, 30)) / 5, rng.uniform(-0.3, 1.3, 30)
    b = a @ rng.uniform(0, 1, 30)

    def objective(x: jax.Array, multipliers: jax.Array) -> jax.Array:
        rows, sides, point = (jnp.asarray(array, x.dtype) for array in (a, b, target))
        misses = rows @ x - sides
        return jnp.sum((x - point) ** 2) / 2 + misses @ (multipliers + weight / 2 * misses)

    def following(multipliers: np.ndarray, x: np.ndarray) -> np.ndarray:
        return multipliers + weight * (a @ x - b)

    def exact(multipliers: np.ndarray) -> np.ndarray:
        sides = np.concatenate([target, weight**0.5 * (b - multipliers / weight)])
        return _least_squares(np.vstack([np.eye(30), weight**0.5 * a]), sides, 0, 1)

    box = np.full(30, 0.5), 0, 1
    return Sequence("Augmented Lagrangian", objective, *box, np.zeros(5), following, exact, 30)
