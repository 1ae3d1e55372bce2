"""Derivatives, covariances and constrained solves: the device's answers against the CPU's.

The objectives are written as users write them, with matrix products at JAX's default precision.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.devices.sides import Row, on_both
from benchmarks.problems.near_bounds import nested_gaussians
from benchmarks.problems.random_qps import known_qp
from jax_sdprp import Constraint, inverse_hessian, minimize, minimize_batch

HEADER = ["Case", "Precision", "Quantity", "Relative difference", "Allowed"]
ALLOWED = {"float32": 2e-3, "float64": 1e-6}  # a condition of 1e4 times what a solve can resolve

Quantities = dict[str, Any]


def energy(x: jax.Array, hessian: jax.Array, linear: jax.Array) -> jax.Array:
    return x @ (hessian @ x) / 2 - linear @ x


def _quadratic(n: int, condition: float, dtype: Any) -> list[np.ndarray]:
    return [array.astype(dtype) for array in known_qp(np.random.default_rng(0), n, condition)[0]]


def _layer(n: int, condition: float, dtype: Any) -> Quantities:
    """Up to 200 variables the derivative forms the Hessian, and beyond that it does not."""
    hessian, linear = _quadratic(n, condition, dtype)

    def total(linear: jax.Array) -> tuple[jax.Array, Any]:
        result = minimize(energy, jnp.zeros_like(linear), args=(hessian, linear))
        return jnp.sum(result.x), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(linear)
    variances = jnp.diag(inverse_hessian(energy, result, args=(hessian, linear)))
    return {"x": result.x, "derivative": gradient, "variances": variances}


def _shared_matrix(dtype: Any) -> Quantities:
    """Across the lanes, the product with the one matrix becomes a product of two."""
    hessian, _ = _quadratic(40, 1e4, dtype)
    linears = np.random.default_rng(1).standard_normal((64, 40)).astype(dtype)
    result = minimize_batch(energy, 0 * linears, args=(hessian, linears), args_axes=(None, 0))
    return {"x": result.x, "successes": result.success}


def _projection(dtype: Any) -> Quantities:
    """The nearest point on 10 equalities in 40 variables."""
    rng = np.random.default_rng(0)
    matrix, limits, target = (rng.standard_normal(s).astype(dtype) for s in [(10, 40), 10, 40])
    rows = Constraint(lambda x: matrix @ x, limits, limits)

    def total(target: jax.Array) -> tuple[jax.Array, Any]:
        result = minimize(lambda x: jnp.sum((x - target) ** 2), 0 * target, constraints=rows)
        return jnp.sum(result.x), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(target)
    return {"x": result.x, "multipliers": result.multipliers[0], "derivative": gradient}


def _near_bounds(dtype: Any) -> Quantities:
    """It takes the step near bounds."""
    objective, x0, (basis, profile) = nested_gaussians(0, 20)
    result = minimize(objective, dtype(x0), lower=0, args=(dtype(basis), dtype(profile)))
    return {"fun": result.fun, "success": result.success}


CASES: dict[str, Callable[[Any], Quantities]] = {
    "Quadratic, 40 variables": functools.partial(_layer, 40, 1e4),
    "Quadratic, 300 variables": functools.partial(_layer, 300, 1e2),
    "A batch with one matrix": _shared_matrix,
    "Projection on equalities": _projection,
    "NNLS on nested Gaussians": _near_bounds,
}


def compare(name: str, precision: str) -> list[Row]:
    with jax.enable_x64(precision == "float64"):
        found, expected = on_both(functools.partial(CASES[name], np.dtype(precision).type))
    rows, allowed = [], ALLOWED[precision]
    for quantity, value in expected.items():
        difference = abs(np.float64(found[quantity]) - value).max() / abs(np.float64(value)).max()
        cells = [name, precision, quantity, f"{difference:.0e}", f"{allowed:.0e}"]
        rows.append(Row(cells, bool(difference <= allowed)))
    return rows


def parts() -> dict[str, Callable[[], list[Row]]]:
    return {
        f"{name}, {precision}": functools.partial(compare, name, precision)
        for precision in ALLOWED
        for name in CASES
    }
