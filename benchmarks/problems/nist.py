"""NIST's certified nonlinear regressions, from the files of its Statistical Reference Datasets.

The models are transcribed from those files.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.numpy import arctan, cos, exp, pi, polyval, sin

Model = Callable[[jax.Array, jax.Array], jax.Array]


def _rational(degree: int) -> Model:
    return lambda b, x: polyval(b[degree::-1], x) / (1 + x * polyval(b[:degree:-1], x))


def _decays(b: jax.Array, x: jax.Array) -> jax.Array:
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _peaks(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


def _cycles(b: jax.Array, x: jax.Array) -> jax.Array:
    waves = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in waves)


def _rise(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: jax.Array, x: jax.Array) -> jax.Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


MODELS: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), _peaks),
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), _decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational(3),
}


class Fit(NamedTuple):
    name: str
    model: Model
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray  # two rows
    certified: np.ndarray
    least: float  # the certified sum of squares
    lower: np.ndarray  # 0 where both starts and the answer are positive
    upper: np.ndarray  # and where they are negative


def read(path: Path) -> Fit:
    text = path.read_text()
    rows = re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)\s+\S+\s*$", text, re.MULTILINE)
    points = np.array(rows, float).T
    (least,) = re.findall(r"Residual Sum of Squares:\s+(\S+)", text)
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
    y = np.log(y) if path.stem == "Nelson" else y
    lower = np.where((points > 0).all(axis=0), 0, -np.inf)
    upper = np.where((points < 0).all(axis=0), 0, np.inf)
    data = np.squeeze(x), y, points[:2], points[2]
    return Fit(path.stem, MODELS[path.stem], *data, float(least), lower, upper)


def load(folder: Path) -> list[Fit]:
    return [read(folder / f"{name}.dat") for name in MODELS]
