"""Quadratic problems on a square grid of `side` × `side` points, fixed at zero on its edge.

The definitions are those of CUTEst (Gould, Orban and Toint, 2015), after Moré and Toraldo (1991).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.paper.build import make_problem
from benchmarks.problems.problem import Problem

BEARING_LENGTH = 20.0


def bearing_elements(name: str, side: int, eccentricity: float) -> Problem:
    """Pressure in a journal bearing, by linear finite elements: JNLBRNG1 and JNLBRNG2."""
    angle, h_angle = np.linspace(0, 2 * np.pi, side, retstep=True)
    h_axis = BEARING_LENGTH / (side - 1)
    w = (1 + eccentricity * np.cos(angle[:, None])) ** 3
    # Each cell has one triangle that faces the next angle and one that faces the previous one.
    forward, backward = np.zeros((2, side, side))
    forward[:-1, :-1] = (2 * w[:-1] + w[1:]) / 12
    backward[1:, 1:] = (2 * w[1:] + w[:-1]) / 12

    wave = np.where(_interior(side), np.sin(angle[:, None]), 0)
    load = eccentricity * h_angle * h_axis * wave
    objective = _energy(forward, backward, load, h_axis / h_angle)
    return make_problem(name, objective, wave, 0, np.where(_interior(side), np.inf, 0))


def bearing_differences(name: str, side: int, eccentricity: float) -> Problem:
    """Pressure in a journal bearing, by finite differences: JNLBRNGA and JNLBRNGB."""
    turn, twelfth = 6.2831853, 0.0833333333  # CUTEst's roundings
    angle, h_angle = np.linspace(0, turn, side, retstep=True)
    h_axis = BEARING_LENGTH / (side - 1)
    w = (1 + eccentricity * np.cos(angle[:, None])) ** 3
    # CUTEst multiplies neighbouring weights here, where JNLBRNG1 adds them.
    forward, backward = np.zeros((2, side, side))
    forward[1:-1, 1:-1] = twelfth * 2 * w[1:-1] * w[2:]
    backward[1:-1, 1:-1] = twelfth * 2 * w[1:-1] * w[:-2]

    wave = np.where(_interior(side), np.sin(angle[:, None]), 0)
    load = eccentricity * h_angle * h_axis * wave
    objective = _energy(forward, backward, load, h_axis / h_angle)
    upper = np.where(_interior(side), np.inf, 0)
    return make_problem(name, objective, np.zeros((side, side)), 0, upper)


def nobndtor(side: int) -> Problem:
    """TORSION1, the torsion of an elastic-plastic bar, with no bounds on half of the interior."""
    h, force = 1 / (side - 1), 5.0
    interior, i = _interior(side), np.arange(side)
    to_edge = h * np.minimum(i, i[::-1])
    distance = np.minimum.outer(to_edge, to_edge)
    upper = np.where(interior & (i < side // 2), np.inf, distance)
    objective = _energy(interior / 4, interior / 4, force * h**2 * interior, aspect=1.0)
    return make_problem("NOBNDTOR", objective, distance, -upper, upper)


def _interior(side: int) -> np.ndarray:
    return np.pad(np.ones((side - 2, side - 2), dtype=bool), 1)


def _energy(
    forward: np.ndarray, backward: np.ndarray, load: np.ndarray, aspect: float
) -> Callable[[jax.Array], jax.Array]:
    """Weighted squared differences between neighbours, less the work of the load.

    `forward` and `backward` weight the differences from each point to its next and its previous
    neighbours. `aspect` is the spacing of the columns over that of the rows.
    """
    between_rows = (forward[:-1] + backward[1:]) * aspect
    between_columns = (forward[:, :-1] + backward[:, 1:]) / aspect

    def objective(x: jax.Array) -> jax.Array:
        v = x.reshape(load.shape)
        return (
            jnp.sum(between_rows * jnp.diff(v, axis=0) ** 2)
            + jnp.sum(between_columns * jnp.diff(v, axis=1) ** 2)
            - jnp.sum(load * v)
        )

    return objective
