"""Random linear, quadratic and quadratically constrained programs, with known answers.

Each is built round a KKT point in units of order 1, and is convex, so its least value is known.
Then it is put into other units, with x ≥ 0 for its bounds.
"""

from typing import NamedTuple

import jax
import numpy as np

from benchmarks.problems.constrained import Constrained

KINDS = ("LP", "QP", "QCQP")
TWISTS = ("plain", "degenerate", "redundant", "infeasible")
STARTS = ("zeros", "ones", "far")
SHAPES = ((3, 3), (8, 6))  # variables and rows. The last row is for the twist
SIZE_DECADES, MIXED_DECADES, UNIT_DECADES = 9, 2, 3  # either way: of x, each variable, f and a row
FAR = 1e3  # times the answer's size


class Program(NamedTuple):
    """The least of u·Hu/2 + b·u with least ≤ Ju + Qu²/2 ≤ most, where u = x / `size`."""

    hessian: np.ndarray
    linear: np.ndarray
    jacobian: np.ndarray
    squares: np.ndarray
    least: np.ndarray
    most: np.ndarray
    answer: np.ndarray  # as u
    size: np.ndarray
    f_unit: np.ndarray
    row_units: np.ndarray
    x0: np.ndarray

    def value(self, u: jax.Array) -> jax.Array:
        return u @ (self.hessian @ u) / 2 + self.linear @ u

    def rows(self, u: jax.Array) -> jax.Array:
        return self.jacobian @ u + self.squares @ u**2 / 2

    def posed(self) -> Constrained:
        zeros = np.zeros(self.size.shape, self.size.dtype)
        return Constrained(
            "Program",
            lambda x: self.f_unit * self.value(x / self.size),
            lambda x: self.row_units * self.rows(x / self.size),
            self.x0,
            zeros,
            zeros + np.inf,
            self.row_units * self.least,
            self.row_units * self.most,
        )


class Label(NamedTuple):
    kind: str
    twist: str
    start: str


def draw(rng: np.random.Generator, n: int, m: int) -> tuple[Label, Program]:
    label = Label(*(str(rng.choice(names)) for names in (KINDS, TWISTS, STARTS)))

    def positive(count: int) -> np.ndarray:
        return rng.uniform(0.3, 2, count)

    u = positive(n) * np.r_[True, rng.random(n - 1) < 2 / 3]
    active, degenerate = rng.random(m) < 0.6, label.twist == "degenerate"
    active[-1] &= label.twist in ("plain", "degenerate")
    if not degenerate:  # then no more rows are active than variables are free
        active &= np.cumsum(active) <= np.count_nonzero(u)
    equal = active & (rng.random(m) < 0.4)
    # A degenerate program has limits and bounds that are active with a multiplier of 0.
    y, z = (mask * positive(len(mask)) for mask in (active, u == 0))
    y, z = (each * (rng.random(len(each)) < 0.6) if degenerate else each for each in (y, z))

    jacobian = rng.normal(size=(m, n))
    squares = rng.random((m, n)) * ~equal[:, None] * (label.kind == "QCQP")
    root = rng.normal(size=(n, n)) * (label.kind != "LP")
    hessian, normals = root @ root.T / n, jacobian + squares * u
    c = jacobian @ u + squares @ u**2 / 2
    most, least = c + ~active * positive(m), np.where(equal, c, -np.inf)
    if label.twist == "redundant":  # the last row is the first, or the first that is active, again
        for array in (jacobian, squares, least, most):
            array[-1] = array[np.argmax(active)]
    if label.twist == "infeasible":  # it contradicts a positive sum of the others and the bounds
        weights = rng.random(m - 1)
        jacobian[-1], squares[-1] = rng.random(n) * (u == 0) - weights @ normals[:-1], 0
        most[-1] = jacobian[-1] @ u - weights @ (most - c)[:-1] - rng.uniform(0.1, 1)

    def units(decades: int, *shape: int) -> np.ndarray:
        return np.asarray(10 ** rng.uniform(-decades, decades, shape))

    size = units(SIZE_DECADES) * units(MIXED_DECADES * rng.integers(2), n)
    x0 = {"zeros": 0 * size, "ones": np.ones(n), "far": FAR * size * rng.random(n)}[label.start]
    data = hessian, z - hessian @ u - y @ normals, jacobian, squares, least, most
    return label, Program(*data, u, size, units(UNIT_DECADES), units(UNIT_DECADES, m), x0)
