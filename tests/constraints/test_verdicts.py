"""Small problems that invite a false verdict, by default and by the method of multipliers.

They share one program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_sdprp import SDPRP, Constraint, Status, minimize

INF = np.inf
pytestmark = pytest.mark.slow


class Case(NamedTuple):
    """Up to three variables and two rows. `answer` is |x|, sorted if it is a set; or a status."""

    fun: Any
    rows: Any
    x0: list
    least: Any
    most: Any
    answer: Any
    lower: Any = -INF


def total(x):
    return [x[0] + x[1] + x[2]]


def first(x):
    return [x[0]]


def square(x):
    return [x @ x]


def weighted(x):
    return 2 * x[0] ** 2 + 5 * x[1] ** 2 + 7 * x[2] ** 2


def cost(x):
    return 3 * x[0] + 4 * x[1] + 9 * x[2]


def loss(x):
    return -3 * x[0] - 7 * x[1] - 2 * x[2]


def resources(x):
    return [5 * x[0] + 2 * x[1] + 4 * x[2], 3 * x[0] + 8 * x[1] + 6 * x[2]]


def distance(x):
    return (x[0] - 0.3) ** 2 + (x[1] - 1.7) ** 2 + (x[2] + 0.4) ** 2


def ray(x):
    return -x[0] - x[1]


def gap(x):
    return [x[0] - x[1]] * 2


SHARES, PROJECTION = np.array([35, 14, 10]) / 59, [0.1, 1.5, 0.6]
NEARBY = [np.array([0.3, 1.7, -0.4]) * (1 + 10.0**-power) for power in (7, 10, 16)]
CASES = {
    "far from zeros": Case(weighted, total, [0, 0, 0], 5e3, 5e3, 5e3 * SHARES, 0),
    "far from ones": Case(weighted, total, [1, 1, 1], 1e8, 1e8, 1e8 * SHARES, 0),
    "far below the start": Case(weighted, total, [1e3] * 3, 1e-9, 1e-9, 1e-9 * SHARES, 0),
    "far, and linear": Case(cost, total, [1, 1, 1], 1e6, INF, [1e6, 0, 0], 0),
    "far, and fixed": Case(ray, first, [1], 1e7, 1e7, [1e7]),
    "the violation's maximum": Case(weighted, square, [0.01], 1, 1, [1]),
    "exactly that": Case(weighted, square, [0], 1, 1, [1]),
    "unbounded outside": Case(lambda x: -x[0] * x[1], total, [1, 1], -INF, 2e3, [1e3, 1e3], 0),
    "a run to infinity": Case(lambda x: jnp.sqrt(x[0]), first, [1], 30, INF, [30], 0),
    "an infinite slope": Case(
        lambda x: jnp.sqrt(x[1]), lambda x: [x[1] - x[0] ** 2], [1, 2], 1, INF, [0, 1], [-INF, 0]
    ),
    "far outside": Case(lambda x: -jnp.prod(x), total, [500, 1000, 1500], -INF, 3, [1, 1, 1], 0),
    "a maximum": Case(lambda x: -x @ x, total, [1 / 3] * 3, 1, 1, {"sorted": [0, 0, 1]}, 0),
    "small, from zeros": Case(loss, resources, [0] * 3, -INF, [7e-9, 2e-9], [2e-9 / 3, 0, 0], 0),
    "small, from ones": Case(loss, resources, [1] * 3, -INF, [7e-9, 2e-9], [2e-9 / 3, 0, 0], 0),
    "a tiny bound": Case(loss, resources, [0] * 3, -INF, [7, 2], [2 / 3, 0, 0], 1e-15),
    "millions": Case(
        lambda x: -6 * x[0] - 7 * x[1] - 8e-6 * x[2],
        lambda x: [x[0] + x[1] + 1e-6 * x[2]],
        *([0, 0, 0], -INF, 1, [0, 0, 1e6], 0),
    ),
    **{f"added, {i}": Case(distance, total, x0, 1, 1, PROJECTION) for i, x0 in enumerate(NEARBY)},
    "an offset": Case(distance, lambda x: [x.sum() + 1e9], [0] * 3, 1e9 + 1, 1e9 + 1, PROJECTION),
    "no derivative": Case(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        lambda x: [jnp.linalg.norm(x)],
        *([0, 0], -INF, 1, [1, 0]),
    ),
    "no derivative, and outside": Case(
        lambda x: (x[0] - 0.2) ** 2 + x[1] ** 2,
        lambda x: [jnp.linalg.norm(x)],
        *([0, 0], 1, INF, [1, 0]),
    ),
    "a saddle": Case(
        lambda x: 10 * x[2] ** 2 - x[0] ** 2 - x[1] ** 2,
        lambda x: [x[0] + x[1]],
        *([0.5, 0.5, 1], 1, 1, {"sorted": [0, 0, 1]}, 0),
    ),
    "a saddle on a bound": Case(  # Hock and Schittkowski's problem 33
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        lambda x: [x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x],
        *([0, 0, 3], [0, 4], [INF, INF], [0, 2**0.5, 2**0.5], 0),
    ),
    "an answer of zero": Case(weighted, total, [1, 2, 3], 0, 0, [0, 0, 0]),
    "an entropy from a corner": Case(
        lambda x: x @ jnp.log(x), total, [0, 0, 1], 1, 1, [1 / 3] * 3, 0
    ),
    "unbounded": Case(ray, gap, [1, 3], 1, 1, Status.UNBOUNDED, 0),
    "unbounded, but for a conflict": Case(
        ray, gap, [1, 3], [1, -INF], [INF, -1], Status.INFEASIBLE, 0
    ),
    "a conflict with the bounds": Case(cost, total, [1, 1, 1], -INF, -1, Status.INFEASIBLE, 0),
    "a negative square": Case(cost, square, [1, 1, 1], -INF, -1, Status.INFEASIBLE),
}


@jax.jit
def objective(x, number):
    return jax.lax.switch(number[0], [case.fun for case in CASES.values()], x)


@jax.jit
def rows(x, number):
    def padded(case):
        return lambda x: jnp.stack([*case.rows(x), 0 * x[0]][:2])

    return jax.lax.switch(number[0], list(map(padded, CASES.values())), x)


def solve(name, dtype, method):
    """Variables that a case lacks are fixed at 0, and rows that it lacks have no limits."""
    case, number = CASES[name], jnp.array([list(CASES).index(name)])
    n, m = len(case.x0), len(case.rows(np.ones(3)))

    def padded(values, used, size, rest):
        return np.r_[np.broadcast_to(values, used), np.full(size - used, rest)].astype(dtype)

    limits = padded(case.least, m, 2, -INF), padded(case.most, m, 2, INF)
    return minimize(
        objective,
        padded(case.x0, n, 3, 0),
        lower=padded(case.lower, n, 3, 0),
        upper=padded(INF, n, 3, 0),
        args=(number,),
        constraints=Constraint(lambda x: rows(x, number), *limits),
        method=method,
    )


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", [None, SDPRP()], ids=["default", "multipliers"])
def test_the_answer(name, method, precision):
    if name == "an offset" and precision is np.float32:
        pytest.skip("float32 cannot tell 1e9 + 1 from 1e9")
    result, answer = solve(name, precision, method), CASES[name].answer
    if isinstance(answer, Status):
        assert result.status == answer, result
        return
    x = abs(np.asarray(result.x)[: len(CASES[name].x0)])
    x, answer = (np.sort(x), answer["sorted"]) if isinstance(answer, dict) else (x, answer)
    assert result.success, result
    share = 1e-6 if precision is np.float64 else 1e-4
    if name == "an offset":  # its row's terms are so large that only the bound of 1e-5 applies
        share = 1e-5 / 3
    # A method that only descends never reaches an answer of all zeros exactly.
    assert_allclose(x, answer, rtol=0, atol=max(share * np.max(answer), 1e-15 * bool(method)))
