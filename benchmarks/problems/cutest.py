"""The bounded CUTEst problems of the sif2jax package."""

import re
import zlib

import numpy as np

from benchmarks.problems.problem import Problem

LEFT_OUT = ("CHARDIS0", "CYCLOOCTLS")  # too costly to evaluate for a run of every solver
PERTURBATION = 0.1  # standard deviation, as a fraction of max(1, |x0|)


def load(pattern: str = "") -> list[Problem]:
    """The problems whose names match the regular expression. This turns on float64."""
    import sif2jax  # takes about a minute

    problems = []
    for source in sif2jax.bounded_minimisation_problems:
        if source.name not in LEFT_OUT and re.search(pattern, source.name, re.IGNORECASE):
            x0 = np.asarray(source.y0, float)
            lower, upper = (
                np.broadcast_to(bound, x0.shape).astype(float) for bound in source.bounds
            )
            args = source.args
            objective = lambda x, source=source, args=args: source.objective(x, args)  # noqa: E731
            problems.append(Problem(source.name, objective, x0, lower, upper))
    return problems


def perturbed(problem: Problem, seed: int) -> Problem:
    rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    noise = PERTURBATION * np.maximum(1, np.abs(problem.x0)) * rng.standard_normal(problem.x0.size)
    return problem._replace(x0=np.clip(problem.x0 + noise, problem.lower, problem.upper))
