"""Sparse coding as a layer: each signal's code is a solve, and the dictionary is learnt."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

SPARSITY, RIDGE = 0.1, 0.05
Encoder = Callable[[jax.Array, jax.Array], jax.Array]  # from the dictionary and a signal


def objective(code: jax.Array, dictionary: jax.Array, signal: jax.Array) -> jax.Array:
    """The code is not negative."""
    miss = dictionary @ code - signal
    return (miss @ miss + RIDGE * (code @ code)) / 2 + SPARSITY * jnp.sum(code)


def data(atoms: int, lanes: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """A dictionary with as many rows as atoms, and a signal for each lane."""
    rng = np.random.default_rng(atoms)
    dictionary = rng.standard_normal((atoms, atoms)) / atoms**0.5
    return np.float32(dictionary), np.float32(rng.standard_normal((lanes, atoms)))


def loss(encode: Encoder, dictionary: jax.Array, signals: jax.Array) -> jax.Array:
    codes = jax.vmap(encode, (None, 0))(dictionary, signals)
    return jnp.mean(jnp.sum((codes @ dictionary.T - signals) ** 2, axis=1))
