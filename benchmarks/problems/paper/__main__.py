"""Check the paper's problems against independent implementations; exit with 1 on a mismatch.

Usage: python -m benchmarks.problems.paper [NAME ...]
"""

import argparse
import sys
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.problems.paper import TABLE, load, oracles
from benchmarks.problems.paper.catalogue import BUILDERS, NONCONVEX, OBSTACLES, TORSIONS
from benchmarks.problems.paper.oracles import Oracle
from benchmarks.problems.problem import Problem

SEED = 0
RTOL = 1e-10  # room for sums taken in another order
TABLE_RTOL = 1e-4  # the paper prints five digits

# sif2jax has these only at sizes where S2MPJ is slow, so they are checked only when named.
SLOW = NONCONVEX + OBSTACLES

# S2MPJ's size parameters for each problem that it has.
S2MPJ_PARAMETERS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("BQPGABIM", "BQPGASIM", "DECONVB"), ()),
    **dict.fromkeys(("EXPLIN", "EXPLIN2", "EXPQUAD", "QRTQUAD"), (120, 10)),
    **dict.fromkeys(("SINEALI", "PENTDI", "LINVERSE"), (1000,)),
    **dict.fromkeys(("MCCORMCK", "NONSCOMP", "BIGGSB1"), (5000,)),
    **dict.fromkeys(NONCONVEX, (10_000,)),
    **dict.fromkeys(("JNLBRNG1", "JNLBRNG2", "JNLBRNGA", "JNLBRNGB"), (12, 12)),
    **dict.fromkeys(OBSTACLES, (100, 100)),
    **dict.fromkeys(("NOBNDTOR", *TORSIONS), (6,)),
    "CHEBYQAD": (50,),
    "CHENHARK": (5000, 2500, 500),
    "HADAMALS": (10,),
    "HARKERP2": (100,),
    "QR3DLS": (20,),
    "QUDLIN": (5000, 2500),
    "S368": (30,),
    "SCOND1LS": (5000, 4500),
}

# Keywords that make a builder match its oracle, where the oracle is too slow at the paper's size
# or does not have the paper's variant.
OVERRIDES: dict[str, dict[str, int]] = {
    **{name: {"side": 12} for name in ("JNLBRNG1", "JNLBRNG2", "JNLBRNGA", "JNLBRNGB", "NOBNDTOR")},
    **{name: {"q": 6} for name in TORSIONS},
    "CVXBQP1": {"n": 100_000},
    "DECONVB": {"fixed": 12},
    "HADAMALS": {"n": 10},
    "HS110": {"n": 10},
    "QRTQUAD": {"bounded": 120},
    "S368": {"n": 30},
}


def find_oracle(name: str) -> Oracle:
    if name == "PROBPENL":
        return oracles.probpenl_loop(TABLE[name].n)
    if name in S2MPJ_PARAMETERS:
        return oracles.s2mpj(name, *S2MPJ_PARAMETERS[name])
    return oracles.sif2jax(name)


def sample_points(problem: Problem) -> dict[str, np.ndarray]:
    """The start, a point near it, and one from the whole box, with infinite sides cut short."""
    rng = np.random.default_rng(SEED)
    start = np.clip(problem.x0, problem.lower, problem.upper)
    near_lower = np.maximum(problem.lower, start - 0.5)
    near_upper = np.minimum(problem.upper, start + 0.5)
    far_lower = np.where(np.isfinite(problem.lower), problem.lower, start - 5)
    far_upper = np.where(np.isfinite(problem.upper), problem.upper, start + 5)
    return {
        "the start": problem.x0,
        f"a near point (seed {SEED})": rng.uniform(near_lower, near_upper),
        f"a far point (seed {SEED})": rng.uniform(far_lower, far_upper),
    }


def mismatches(problem: Problem, oracle: Oracle) -> Iterator[str]:
    """Name each quantity on which the two disagree."""
    if problem.x0.size != oracle.x0.size:
        yield "size"
        return
    for field in ("x0", "lower", "upper"):
        if not np.allclose(getattr(problem, field), getattr(oracle, field), rtol=RTOL, atol=1e-14):
            yield field

    points = sample_points(problem)
    if problem.name == "PROBPENL":
        # Anywhere else the penalty is so large that it would hide an error in the other terms.
        x = np.random.default_rng(SEED).uniform(-4, 4, problem.x0.size)
        points["a point of small penalty"] = x - x.mean() + 1.001 / x.size
    value_and_grad = jax.jit(jax.value_and_grad(problem.objective))
    for label, x in points.items():
        pairs = zip(value_and_grad(x), oracle.value_and_grad(x), strict=True)
        for quantity, (found, expected) in zip(("value", "gradient"), pairs, strict=True):
            error, scale = np.max(np.abs(found - expected)), np.max(np.abs(expected))
            if not (np.isfinite(scale) and error <= RTOL * scale):
                yield f"{quantity} at {label}"


def table_mismatches(name: str) -> Iterator[str]:
    """Name each figure of Table 2 that the problem contradicts."""
    problem, row = load(name), TABLE[name]
    if problem.x0.size != row.n:
        yield "Table 2's n"
    if name == "PROBPENL":
        # The paper's value is that of the nearly stationary point with equal variables.
        value = problem.objective(np.full(row.n, 1 / row.n))
        if not np.isclose(value, row.fun, rtol=TABLE_RTOL, atol=0):
            yield "Table 2's final value"


def check(name: str) -> bool:
    """Print one line on a problem, and return whether it passed."""
    overrides = OVERRIDES.get(name, {})
    problem, oracle = BUILDERS[name](**overrides), find_oracle(name)
    faults = [*mismatches(problem, oracle), *table_mismatches(name)]
    variant = ", ".join(f"{key}={value}" for key, value in overrides.items()) or "as in the paper"
    verdict = f"MISMATCH in {'; '.join(faults)}" if faults else "ok"
    print(f"{name:9} {oracle.source:8} n = {problem.x0.size:<7} {variant:16} {verdict}", flush=True)
    jax.clear_caches()
    return not faults


def main() -> int:
    # BDEXP comes from sif2jax and S2MPJ lacks it, so it has no independent implementation.
    checkable = [name for name in BUILDERS if name != "BDEXP"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.problems.paper")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"default: all but {', '.join(SLOW)}"
    )
    names = parser.parse_args().names or [name for name in checkable if name not in SLOW]
    if unknown := [name for name in names if name not in checkable]:
        parser.error(f"cannot check {', '.join(unknown)}; choose from {', '.join(checkable)}")

    jax.config.update("jax_enable_x64", True)
    passed = sum(check(name) for name in names)
    print(f"{passed} of {len(names)} problems match.")
    return int(passed < len(names))


if __name__ == "__main__":
    sys.exit(main())
