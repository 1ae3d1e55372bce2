"""The elastic torsion problem (Moré and Toraldo, 1991), which CUTEst calls TORSION1."""

import jax.numpy as jnp
import numpy as np
from jax import Array

FORCE = 5.0


def energy(v: Array) -> Array:
    """The bar's potential energy, for a stress function v on a square grid."""
    h = 1 / (len(v) - 1)
    inner = v[1:-1, 1:-1]
    neighbours = v[2:, 1:-1], v[:-2, 1:-1], v[1:-1, 2:], v[1:-1, :-2]
    return jnp.sum(sum((other - inner) ** 2 for other in neighbours) / 4 - FORCE * h**2 * inner)


def distance(side: int) -> np.ndarray:
    """Each grid point's distance from the edge. It bounds |v|, and is the usual start."""
    along = np.minimum(np.arange(side), np.arange(side)[::-1]) / (side - 1)
    return np.minimum.outer(along, along)
