"""Elastic torsion, at any size."""

import math

from benchmarks.problems.problem import Problem
from jax_sdprp.torsion import distance, energy


def torsion(size: int) -> Problem:
    """TORSION1 on a square grid of about `size` points."""
    side = round(math.sqrt(size))
    bound = distance(side).ravel()
    return Problem("torsion", lambda x: energy(x.reshape(side, side)), bound, -bound, bound)
