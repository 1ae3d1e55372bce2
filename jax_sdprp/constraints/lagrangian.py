"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, as an objective for the loop.

It is f plus the term of `penalty.py`, and its gradient is g + Jᵀμ. So where it is least, μ are
multipliers that make the Lagrangian stationary. With f left out and λ = 0, it is the violation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.box import Point
from jax_sdprp.compiling import gradients
from jax_sdprp.constraints.penalty import Penalty
from jax_sdprp.constraints.reading import Rows
from jax_sdprp.problem.inputs import Problem
from jax_sdprp.problem.objective import Objective
from jax_sdprp.vector import PyTree, Vector, reduce


class Parts(NamedTuple):
    """What is known at a point whatever λ and ρ are. The loop carries it as the aux."""

    f: Array
    g: Vector
    aux: PyTree
    c: Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Augmented:
    objective: Objective
    rows: Rows
    multipliers: Vector
    penalty: Penalty
    weight: Array  # of f: 1 or 0. Even at 0, a point where f is not finite is refused

    def residuals(self, c: Vector) -> tuple[Vector, Vector]:
        """r and μ."""
        return self.penalty.residuals(self.rows.limits, self.multipliers, c)

    def at(self, x: Vector, parts: Parts) -> Point:
        """The value and the gradient at a known point. Only the constraints are called."""
        f, g = self._combine(parts, functools.partial(self.rows.pull_back, x))
        return Point(x, f, g, parts)

    def __call__(self, x: Vector) -> tuple[Array, Parts, Vector]:
        own, (c, pull_back) = self.objective(x), self.rows.values_and_pull_back(x)
        parts = Parts(own.f, own.gradient(), own.aux, c)
        f, g = self._combine(parts, pull_back)
        return f, parts, g

    def _combine(self, parts: Parts, pull_back: Callable[[Vector], Vector]) -> tuple[Array, Vector]:
        r, estimates = self.residuals(parts.c)
        (term,) = reduce(parts.f.dtype, [r * (self.multipliers + estimates) * 0.5])
        return self.weight * parts.f + term, parts.g * self.weight + pull_back(estimates)

    def in_place_of(self, problem: Problem, x: Vector) -> Problem:
        """The bounded problem of one round."""
        own = self.objective
        blank = Parts(jnp.zeros((), own.dtype), x, own.blank_aux(), self.multipliers)
        kinds, structure = jax.tree.flatten(jax.eval_shape(lambda: blank))
        aux = structure, tuple(kinds)
        objective = Objective(self, own.dtype, problem.rule.eps, aux, gradients.supplied)
        return dataclasses.replace(problem, objective=objective)
