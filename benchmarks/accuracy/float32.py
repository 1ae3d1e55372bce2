"""Solve in float32 with default settings, and judge each claim in float64."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.peers.comparison import SAME_MINIMUM
from benchmarks.peers.solvers import TOL, lbfgsb
from benchmarks.problems.problem import Problem
from jax_sdprp import Status, minimize

NEIGHBOURS = 32
NEIGHBOUR_ULPS = 4
ALLOWANCE = 8


class Row(NamedTuple):
    problem: str
    n: int
    status: str
    claimed: bool
    excess: float  # the true projected gradient over what is allowed; above 1, a claim is wrong
    fun: float
    polished: float  # f after SciPy has carried on from x in float64
    nfev: int


def judge(problem: Problem) -> Row:
    """A claim is right if each component of the true projected gradient is within the tolerance,
    plus ALLOWANCE times the most that the float32 gradient differs from it a few ulps away."""
    value_and_grad = jax.jit(jax.value_and_grad(problem.objective))
    x0, lower, upper = (array.astype(np.float32) for array in problem[2:])
    rng = np.random.default_rng(0)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype")
        result = minimize(problem.objective, x0, lower=lower, upper=upper)
        x = np.asarray(result.x)
        shifts = rng.integers(-NEIGHBOUR_ULPS, NEIGHBOUR_ULPS + 1, (NEIGHBOURS, x.size))
        neighbours = np.clip(x + np.float32(shifts) * np.spacing(x), lower, upper)
        rounded = np.array([value_and_grad(point)[1] for point in (x, *neighbours)])

    x = x.astype(float)
    value, gradient = map(np.asarray, value_and_grad(x))
    allowed = TOL + ALLOWANCE * np.abs(rounded - gradient).max(axis=0)
    excess = np.max(np.abs(np.clip(-gradient, lower - x, upper - x)) / allowed)
    polished = lbfgsb(value_and_grad, x, lower.astype(float), upper.astype(float)).fun
    jax.clear_caches()
    verdict = Status(int(result.status)).name, bool(result.success), float(excess)
    return Row(problem.name, x.size, *verdict, float(value), polished, int(result.nfev))


def summary(rows: Sequence[Row]) -> str:
    claims = [row for row in rows if row.claimed]
    groups = {
        "converged": [row for row in claims if row.status == "CONVERGED"],
        "converged to working precision": [row for row in claims if row.status != "CONVERGED"],
        "wrong claims": [row for row in claims if not row.excess <= 1],
        "successes that float64 can still improve": [
            row
            for row in claims
            if row.fun > row.polished + SAME_MINIMUM * max(1, abs(row.polished))
        ],
        "failures": [row for row in rows if not row.claimed],
    }
    lines = [f"float32: {len(claims)} of {len(rows)} succeed"]
    for index, (name, group) in enumerate(groups.items()):
        names = " ".join(f"{row.problem} ({row.status})" for row in group) if index > 1 else ""
        lines.append(f"  {name}: {len(group)} {names}")
    return "\n".join(lines)
