"""Optimal control as users transcribe it: by collocation, and by multiple shooting."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.constrained import Constrained
from benchmarks.problems.shooting import cart_pole_rates, runge_kutta

INF = np.inf
Dynamics = Callable[[jax.Array], jax.Array]  # from a knot, which is a state and then its controls


def trapezoids(dynamics: Dynamics, knots: jax.Array, step: Any) -> jax.Array:
    rates = jax.vmap(dynamics)(knots)
    return jnp.diff(knots[:, : rates.shape[1]], axis=0) - step * (rates[1:] + rates[:-1]) / 2


def shooting(dynamics: Dynamics, knots: jax.Array, step: Any) -> jax.Array:
    """The gaps after one step of the classical Runge-Kutta method from each knot."""

    def landing(knot: jax.Array) -> jax.Array:
        state, controls = jnp.split(knot, [jax.eval_shape(dynamics, knot).size])
        return runge_kutta(lambda *parts: dynamics(jnp.concatenate(parts)), step)(state, controls)

    landings = jax.vmap(landing)(knots[:-1])
    return knots[1:, : landings.shape[1]] - landings


def transcribed(
    name: str,
    cost: Callable[[jax.Array], jax.Array],
    defects: Callable[[jax.Array], jax.Array],
    guess: np.ndarray,
    box: tuple[list[float], list[float]],
    ends: tuple[list[Any], list[Any]],
    clearances: Callable[[jax.Array], jax.Array] = lambda knots: knots[:0, 0],
) -> Constrained:
    """The defects are 0 and the clearances positive. `ends` fix the first and the last state."""
    lower, upper = (np.tile(np.array(side, float), (len(guess), 1)) for side in box)
    for knot, values in zip((0, -1), ends, strict=True):
        for i, value in enumerate(values):
            if value is not None:
                lower[knot, i] = upper[knot, i] = value

    def rows(x: jax.Array) -> jax.Array:
        knots = x.reshape(guess.shape)
        return jnp.concatenate([defects(knots).ravel(), clearances(knots).ravel()])

    counts = [jax.eval_shape(part, guess).size for part in (defects, clearances)]
    limits = np.zeros(sum(counts)), np.repeat([0, INF], counts)
    arrays = guess.ravel(), lower.ravel(), upper.ravel()
    return Constrained(name, lambda x: cost(x.reshape(guess.shape)), rows, *arrays, *limits)


def pendulum() -> Constrained:
    """Swing it up in 4 s, with a torque too weak to lift it at once."""

    def dynamics(knot: jax.Array) -> jax.Array:
        angle, speed, torque = knot
        return jnp.stack([speed, torque - 0.1 * speed - 9.81 * jnp.sin(angle)])

    return transcribed(
        "Pendulum",
        lambda knots: 0.1 * jnp.sum(knots[:, 2] ** 2),
        lambda knots: trapezoids(dynamics, knots, 0.1),
        np.linspace([0, 0, 0], [np.pi, 0, 0], 41),
        ([-INF, -INF, -6], [INF, INF, 6]),
        ([0, 0], [np.pi, 0]),
    )


def cart_pole() -> Constrained:
    """Swing the pole up in 2 s, while the cart moves by 1 m."""

    def dynamics(knot: jax.Array) -> jax.Array:
        return cart_pole_rates(knot[:4], knot[4])

    return transcribed(
        "Cart-pole",
        lambda knots: 0.05 * jnp.sum(knots[:, 4] ** 2),
        lambda knots: trapezoids(dynamics, knots, 0.05),
        np.linspace(np.zeros(5), [1, np.pi, 0, 0, 0], 41),
        ([-2, -INF, -INF, -INF, -20], [2, INF, INF, INF, 20]),
        ([0, 0, 0, 0], [1, np.pi, 0, 0]),
    )


def rocket() -> Constrained:
    """Land from 1,500 m on the least fuel, in SI units. The time step is a constant state."""

    def dynamics(knot: jax.Array) -> jax.Array:
        _, speed, mass, step, thrust = knot
        drag = 0.4 * speed * jnp.sqrt(speed**2 + 1)
        return step * jnp.stack([speed, (thrust - drag) / mass - 9.81, -thrust / 2500, 0 * step])

    return transcribed(
        "Rocket",
        lambda knots: -knots[-1, 2],
        lambda knots: trapezoids(dynamics, knots, 1.0),
        np.linspace([1500, -80, 2000, 1, 15_000], [0, 0, 1700, 1, 15_000], 31),
        ([0, -INF, 1200, 0.1, 4000], [INF, INF, 2000, 3, 40_000]),
        ([1500, -80, 2000], [0, 0]),
    )


def van_der_pol() -> Constrained:
    """Bring the oscillator to rest, by multiple shooting from a guess of zeros."""

    def dynamics(knot: jax.Array) -> jax.Array:
        a, b, control = knot
        return jnp.stack([(1 - b**2) * a - b + control, a])

    return transcribed(
        "Van der Pol",
        lambda knots: jnp.sum(knots**2) / 3,
        lambda knots: shooting(dynamics, knots, 1 / 3),
        np.zeros((31, 3)),
        ([-0.25, -INF, -1], [INF, INF, 1]),
        ([0, 1], []),
    )


def vehicle() -> Constrained:
    """Drive a kinematic bicycle 20 m, round two obstacles that lie on the straight line."""
    centres, radii = np.array([[7, 0.3], [13, -0.4]]), np.array([1.5, 1.2])

    def dynamics(knot: jax.Array) -> jax.Array:
        _, _, heading, speed, push, steer = knot
        turn = speed * jnp.tan(steer) / 2.5
        return jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn, push])

    def clearances(knots: jax.Array) -> jax.Array:
        return jnp.sum((knots[:, None, :2] - centres[None]) ** 2, -1) - radii[None] ** 2

    return transcribed(
        "Vehicle",
        lambda knots: jnp.sum(knots[:, 4] ** 2 + 10 * knots[:, 5] ** 2),
        lambda knots: shooting(dynamics, knots, 0.3),
        np.linspace([0, 0, 0, 2.5, 0, 0], [20, 0, 0, 2.5, 0, 0], 26),
        ([-INF, -5, -INF, 0, -3, -0.6], [INF, 5, INF, 8, 3, 0.6]),
        ([0, 0, 0, 1], [20, 0, 0, 1]),
        clearances,
    )


def reactor() -> Constrained:
    """The most of an intermediate from a batch reactor, by its temperature in kelvin."""

    def dynamics(knot: jax.Array) -> jax.Array:
        feed, product, temperature = knot
        made = 4000 * jnp.exp(-2500 / temperature) * feed**2
        return jnp.stack([-made, made - 6.2e5 * jnp.exp(-5000 / temperature) * product])

    return transcribed(
        "Reactor",
        lambda knots: -knots[-1, 1],
        lambda knots: shooting(dynamics, knots, 1 / 25),
        np.tile([0.5, 0.5, 350.0], (26, 1)),
        ([0, 0, 298], [1, 1, 398]),
        ([1, 0], []),
    )


def drone() -> Constrained:
    """Fly a planar quadrotor over a round hill, by the thrusts of its two rotors."""

    def dynamics(knot: jax.Array) -> jax.Array:
        tilt, thrust = knot[2], knot[6] + knot[7]
        pushes = -thrust * jnp.sin(tilt), thrust * jnp.cos(tilt) - 9.81, 25 * (knot[7] - knot[6])
        return jnp.concatenate([knot[3:6], jnp.stack(pushes)])

    return transcribed(
        "Drone",
        lambda knots: jnp.sum((knots[:, 6:] - 4.905) ** 2),
        lambda knots: trapezoids(dynamics, knots, 0.1),
        np.linspace([0, 0, 0, 0, 0, 0, 5, 5], [4, 0, 0, 0, 0, 0, 5, 5], 25),
        ([-INF, 0, -1, -INF, -INF, -INF, 0, 0], [INF, INF, 1, INF, INF, INF, 10, 10]),
        ([0] * 6, [4, 0, 0, 0, 0, 0]),
        lambda knots: (knots[:, 0] - 2) ** 2 + (knots[:, 1] + 0.5) ** 2 - 1.5**2,
    )
