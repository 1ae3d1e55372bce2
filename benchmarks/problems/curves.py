"""Ordinary curve fits, from guesses that a person might make by looking at a plot.

Every model is `amplitude * shape(t, ...) + background`. Its parameters are in that order, and those
of the shape end with a scale, which has a small lower bound. Nothing else is bounded.
"""

import dataclasses
import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from benchmarks.problems.families import log_uniform
from benchmarks.problems.random_qps import stack

POINTS = 200
AMPLITUDE_ERROR, SCALE_ERROR = 5, 2  # a guess is within these factors, and a scale of the position


class Fits(NamedTuple):
    """Each array has a row for each fit, or is that of a single fit."""

    t: np.ndarray
    y: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    truth: np.ndarray  # the parameters that made the data


@dataclasses.dataclass(frozen=True)
class Curve:
    shape: Callable[..., Array]
    draw: Callable[[Generator], tuple[np.ndarray, ...]]  # t, the shape's parameters, and a guess
    dips: bool = False  # whether it lies below its background

    def model(self, x: Array, t: Array) -> Array:
        return x[0] * self.shape(t, *x[1:-1]) * (-1 if self.dips else 1) + x[-1]

    def misfit(self, x: Array, t: Array, y: Array) -> Array:
        return jnp.sum((self.model(x, t) - y) ** 2)


def _off_by(rng: Generator, factor: float) -> np.ndarray:
    return log_uniform(rng, 1 / factor, factor)


def _feature(profile: Callable[[Array], Array], dips: bool = False) -> Curve:
    """A peak, a dip or an edge, with a position and a width, on an axis that may not start at 0."""

    def draw(rng: Generator) -> tuple[np.ndarray, ...]:
        length = log_uniform(rng, 1, 1e3)
        t = length * (np.linspace(0, 1, POINTS) + rng.choice([0, log_uniform(rng, 0.5, 10)]))
        position, width = (
            t[0] + length * rng.uniform(0.3, 0.7),
            length * log_uniform(rng, 0.02, 0.1),
        )
        guess = position + width * rng.uniform(-1, 1), width * _off_by(rng, SCALE_ERROR)
        return t, np.array([position, width]), np.array(guess)

    return Curve(lambda t, position, width: profile((t - position) / width), draw, dips)


def _course(shape: Callable[..., Array], powers: tuple[float, float] | None = None) -> Curve:
    """A decay from t = 0. If it has a power, that is guessed to be 1."""

    def draw(rng: Generator) -> tuple[np.ndarray, ...]:
        t = log_uniform(rng, 1e-2, 1e3) * np.arange(1, POINTS + 1) / POINTS
        scale = t[-1] * log_uniform(rng, 0.05, 0.3)
        truth, guess = [scale], [scale * _off_by(rng, SCALE_ERROR)]
        if powers:
            truth, guess = [rng.uniform(*powers), *truth], [1, *guess]
        return t, np.array(truth), np.array(guess)

    return Curve(shape, draw)


def _gaussian(u: Array) -> Array:
    return jnp.exp(-(u**2) / 2)


def _lorentzian(u: Array) -> Array:
    return 1 / (1 + u**2)


PEAKS = {
    "Gaussian": _feature(_gaussian),
    "Lorentzian": _feature(_lorentzian),
    "sech²": _feature(lambda u: 1 - jnp.tanh(u) ** 2),
}
TUNING = {  # the constants of the first steps were chosen on these, and on the peaks
    "Gaussian peak": PEAKS["Gaussian"],
    "Lorentzian dip": _feature(_lorentzian, dips=True),
    "Logistic edge": _feature(jax.nn.sigmoid),
    "Error-function edge": _feature(lambda u: jax.scipy.special.erfc(u) / 2),
    "Exponential decay": _course(lambda t, time: jnp.exp(-t / time)),
}
HELD_OUT = {
    "Skewed peak": _feature(lambda u: 4 * jax.nn.sigmoid(3 * u) * jax.nn.sigmoid(-u)),
    "Gaussian dip": _feature(_gaussian, dips=True),
    "Gompertz growth": _feature(lambda u: jnp.exp(-jnp.exp(-jnp.maximum(u, -20)))),
    "Arctangent step": _feature(lambda u: jnp.arctan(u) / jnp.pi + 0.5),
    "Stretched decay": _course(lambda t, n, time: jnp.exp(-((t / time) ** n)), (0.6, 1.6)),
}
CURVES = TUNING | HELD_OUT
PEAK_GUESSES = {"fair": (400.0, 500, 10, 0), "tall": (900.0, 505, 12, 0)}


def _fit(curve: Curve, t: np.ndarray, truth: np.ndarray, x0: np.ndarray, noise: np.ndarray) -> Fits:
    lower = np.full(truth.size, -np.inf)
    lower[-2] = np.ptp(t) / 3000
    with jax.enable_x64(True):
        return Fits(t, np.asarray(_model(curve, truth, t)) + noise, x0, lower, truth)


_model = jax.jit(Curve.model, static_argnums=0)


def ordinary(name: str, count: int, seed: int = 0) -> Fits:
    """Noisy data in any units. The background is guessed, or half the time left at zero."""
    curve, rng = CURVES[name], np.random.default_rng([seed, zlib.crc32(name.encode())])

    def draw() -> Fits:
        (t, parameters, guess), amplitude = curve.draw(rng), log_uniform(rng, 1e-2, 1e4)
        background = amplitude * (rng.uniform(1.1, 3) if curve.dips else rng.uniform(0, 1.5))
        level = background + amplitude * rng.uniform(-0.2, 0.2)
        level *= curve.dips or rng.integers(2)
        x0 = np.array([amplitude * _off_by(rng, AMPLITUDE_ERROR), *guess, level])
        noise = rng.normal(0, amplitude * log_uniform(rng, 3e-3, 5e-2), POINTS)
        return _fit(curve, t, np.array([amplitude, *parameters, background]), x0, noise)

    return stack([draw() for _ in range(count)])


def peaks(name: str, guess: str, count: int, seed: int = 0) -> Fits:
    """Spectral lines without noise, of about height 200, centre 505 and width 7, from one guess."""
    rng, t = np.random.default_rng(seed), np.linspace(400, 700, POINTS)
    truths = rng.uniform([100, 500, 5, 0], [300, 510, 10, 30], (count, 4))
    x0 = np.array(PEAK_GUESSES[guess])
    return stack([_fit(PEAKS[name], t, truth, x0, 0 * t) for truth in truths])
