"""Times on the device, beside `optax.lbfgs`, and SciPy's L-BFGS-B with its objective there."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from benchmarks.devices.gpu import CASES, SMALL, inputs, objective, optax_lbfgs
from benchmarks.devices.sides import Row, on_device
from benchmarks.peers.solvers import best_time, compiled, lbfgsb

HEADER = ["Problem", "Solver", "Compile, CPU s", "Solve, s", "Speed-up over SciPy", "From its x"]
SAMPLE = 32  # problems of a batch, from which the time of SciPy's loop is extrapolated
NEAR = 1e-2  # our x must be this near SciPy's


def _scipy(x0: np.ndarray, centre: np.ndarray) -> tuple[float, np.ndarray]:
    """The time for each row of these, and its x. It works in float64, which is all that it has."""
    both = jax.jit(jax.value_and_grad(objective))
    with jax.enable_x64(True):
        x0, centres = np.float64(x0), list(jax.device_put(np.float64(centre)))
        both(x0[0], centres[0])
        problems = list(zip(x0, centres, strict=True))
        seconds, x = best_time(lambda: [lbfgsb(both, a, 0, np.inf, c).x for a, c in problems])
    return seconds / len(x0), np.array(x)


def _rows(
    title: str, solvers: dict[str, Callable[..., jax.Array]], *arrays: np.ndarray
) -> list[Row]:
    each, expected = _scipy(*(np.atleast_2d(array)[:SAMPLE] for array in arrays))
    reference = each * len(np.atleast_2d(arrays[0]))
    rows = [Row([title, "L-BFGS-B", np.nan, reference, 1.0, np.nan], True)]
    for name, solve in solvers.items():
        with on_device():
            first, call = compiled(solve, *arrays)
        seconds, x = best_time(call)
        distance = float(abs(np.atleast_2d(x)[:SAMPLE] - expected).max())
        cells = [title, name, first, seconds, reference / seconds, distance]
        rows.append(Row(cells, distance <= NEAR or "optax" in name))
    return rows


def large(size: int) -> list[Row]:
    solvers = {"minimize": CASES["default"].solve, "optax.lbfgs": optax_lbfgs}
    return _rows(f"{size:,} variables", solvers, *inputs((size,)))


def batch(size: int) -> list[Row]:
    solvers = {name: CASES[name].solve for name in ("vmap", "minimize_batch")}
    solvers["vmap of optax.lbfgs"] = jax.vmap(optax_lbfgs)
    return _rows(f"{size:,} problems of {SMALL}", solvers, *inputs((size, SMALL)))


def parts(full: bool) -> dict[str, Callable[[], list[Row]]]:
    """The largest come last, in case time runs out."""
    sizes = [(large, 10**4), (batch, 10**3)]
    if full:
        sizes += [(large, 10**5), (batch, 10**4), (large, 10**6), (batch, 10**5), (large, 10**7)]
    return {f"{kind.__name__}, {size:,}": functools.partial(kind, size) for kind, size in sizes}
