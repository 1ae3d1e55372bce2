"""Single shooting: the inputs of a system, or the parameters of an ODE, through its simulation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Rates = Callable[[jax.Array, jax.Array], jax.Array]  # of the state, given the input


class Shooting(NamedTuple):
    """Each row of `data` makes a problem: the least `objective(x, row)` within the bounds."""

    name: str
    objective: Callable[[jax.Array, jax.Array], jax.Array]
    x0: np.ndarray
    lower: float
    upper: float
    data: np.ndarray
    move: Rates | None = None  # a controller's state after one step


def cart_pole_rates(state: jax.Array, force: jax.Array) -> jax.Array:
    """As usual, the angle is from hanging. So upright, each step rounds it as π is rounded."""
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    return jnp.stack([speed, spin, push, -(push * cos + 9.81 * sin) / 0.5])


def _pendulum(state: jax.Array, torque: jax.Array) -> jax.Array:
    return jnp.stack([state[1], torque - 9.81 * jnp.sin(state[0])])


def _van_der_pol(state: jax.Array, force: jax.Array) -> jax.Array:
    return jnp.stack([state[1], 2 * (1 - state[0] ** 2) * state[1] - state[0] + force])


def runge_kutta(rates: Rates, dt: float) -> Rates:
    def move(state: jax.Array, given: jax.Array) -> jax.Array:
        first = rates(state, given)
        second = rates(state + dt / 2 * first, given)
        third = rates(state + dt / 2 * second, given)
        fourth = rates(state + dt * third, given)
        return state + dt / 6 * (first + 2 * second + 2 * third + fourth)

    return move


def _controller(
    name: str, move: Rates, goal: list[float], weights: list[float], steps: int, count: int
) -> Shooting:
    """Inputs within ±5 that hold the state at the goal, from near there."""

    def objective(inputs: jax.Array, start: jax.Array) -> jax.Array:
        path = jax.lax.scan(lambda now, push: (move(now, push),) * 2, start, inputs)[1]
        errors = path - jnp.asarray([goal], inputs.dtype)
        return jnp.sum(errors**2 * jnp.asarray([weights], inputs.dtype)) + 0.01 * jnp.sum(inputs**2)

    starts = goal + 0.03 * np.random.default_rng(steps).standard_normal((count, len(goal)))
    return Shooting(f"{name}, {steps} steps", objective, np.zeros(steps), -5, 5, starts, move)


def cart_pole(steps: int = 30, count: int = 64) -> Shooting:
    move = runge_kutta(cart_pole_rates, 0.04)
    return _controller("Cart-pole", move, [0, np.pi, 0, 0], [1, 10, 0.1, 0.1], steps, count)


def _fit(name: str, rates: Rates, start: list[float], truth: list[float], count: int) -> Shooting:
    """Rates from 60 noisy states, and from a guess that is a tenth off."""
    move, rng = runge_kutta(rates, 0.1), np.random.default_rng(0)

    def path(parameters: jax.Array) -> jax.Array:
        first = jnp.asarray(start, parameters.dtype)
        return jax.lax.scan(lambda now, _: (move(now, parameters),) * 2, first, length=60)[1]

    def objective(parameters: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.sum((path(parameters) - seen) ** 2)

    exact = np.asarray(path(jnp.asarray(truth)))
    seen = exact + 0.02 * exact.std() * rng.standard_normal((count, *exact.shape))
    guess = np.array(truth) * (1 + 0.1 * (-1) ** np.arange(len(truth)))
    return Shooting(name, objective, guess, 0, np.inf, seen)


def _predation(state: jax.Array, k: jax.Array) -> jax.Array:
    prey, predators = state
    return jnp.stack([prey * (k[0] - k[1] * predators), predators * (k[2] * prey - k[3])])


def _epidemic(state: jax.Array, k: jax.Array) -> jax.Array:
    susceptible, exposed, infectious = state
    flows = k * jnp.stack([susceptible * infectious, exposed, infectious])
    return jnp.stack([-flows[0], flows[0] - flows[1], flows[1] - flows[2]])


def problems(count: int = 64) -> list[Shooting]:
    return [
        *(cart_pole(steps, count) for steps in (30, 20, 40)),
        _controller("Pendulum", runge_kutta(_pendulum, 0.05), [np.pi, 0], [10, 0.1], 35, count),
        _controller("Van der Pol", runge_kutta(_van_der_pol, 0.1), [0, 0], [1, 1], 40, count),
        _fit("Lotka-Volterra fit", _predation, [1, 1], [1.5, 1, 1, 3], count),
        _fit("SEIR fit", _epidemic, [0.98, 0.01, 0.01], [4, 2, 0.7], count),
    ]
