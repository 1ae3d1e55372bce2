"""Random problems with known solutions, and batches of them."""

from typing import Any

import jax
import numpy as np


def known_qp(
    rng: np.random.Generator, n: int, condition: float = 100.0, degenerate: bool = False
) -> tuple[Any, ...]:
    """(hessian, linear), lower, upper and the solution of a convex QP, built from its solution."""
    basis, _ = np.linalg.qr(rng.standard_normal((n, n)))
    hessian = basis * np.geomspace(1, condition, n) @ basis.T
    solution = rng.standard_normal(n)
    side = rng.permutation(np.arange(n) % 3 - 1)  # on the lower bound, free, or on the upper
    lower = np.where(side == -1, solution, solution - rng.choice([0.5, 2, np.inf], n))
    upper = np.where(side == 1, solution, solution + rng.choice([0.5, 2, np.inf], n))
    multiplier = -side * rng.uniform(0.1, 2, n) * (rng.random(n) < 0.5 if degenerate else 1)
    return (hessian, hessian @ solution - multiplier), lower, upper, solution


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def lane(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
