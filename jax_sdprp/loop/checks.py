"""The rare checks that evaluate the objective themselves: the audit, and the look into the box.

A check is a module with five functions. If it `is_due`, then `begin` gives its probes. While those
are `going`, `step` says where to evaluate and `advance` takes that in. Then comes `conclude`.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_sdprp.compiling import cache
from jax_sdprp.loop import audit, core, escape
from jax_sdprp.loop.state import State
from jax_sdprp.problem.inputs import Problem
from jax_sdprp.vector import Vector, vary_like

CHECKS = audit, escape


def first_due(state: State, eps: float) -> Array:
    """The place in `CHECKS` of the first that is due, or -1."""
    due, present = jnp.int32(-1), (state.audit is not None) + (state.stop is not None)
    for number in reversed(range(present)):
        due = jnp.where(CHECKS[number].is_due(state, eps), number, due)
    return due


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Check:
    """A check's parts, each traced once for all the problems of a shape."""

    module: ModuleType
    outline: Problem

    def begin(self, state: State) -> Any:
        return self.module.begin(state, self.outline.objective.eps)

    def ask(self, state: State, probes: Any) -> tuple[Vector, Vector]:
        """The step to the next probe, and the point."""
        step = self.module.step(state, probes, self.outline.objective.eps)
        return step, state.box.move(state.x, step)

    def tell(self, state: State, probes: Any, step: Vector, f: Array, g: Vector) -> Any:
        return self.module.advance(state, probes, step, f, g, self.outline.objective.eps)

    def conclude(self, state: State, probes: Any) -> State:
        state = state.replace(nfev=state.nfev + probes.spent, njev=state.njev + probes.spent)
        return core.bare(self.module.conclude(self.outline.method, state, probes))

    def run(
        self,
        state: State,
        evaluate: Callable[[Vector], tuple[Any, Vector]],
        repeat: Callable[[Callable[[Any], Any], Any], Any],
        call: Callable[..., Any] = cache.call,
    ) -> State:
        """The whole check. `repeat(probe, probes)` loops, on the host or in a trace."""

        def probe(probes: Any) -> Any:
            step, x = call(Check.ask, self, state, probes)
            return call(Check.tell, self, state, probes, step, *evaluate(x))

        probes = repeat(probe, call(Check.begin, self, state))
        return call(Check.conclude, self, state, probes).replace(constants=state.constants)


def run(check: Check, problem: Problem, state: State, due: Any = True) -> State:
    """The check, in a trace. Under vmap, a lane where it is not `due` evaluates nothing."""

    def evaluate(x: Vector) -> tuple[Array, Vector]:
        evaluation = problem.objective(x)
        return evaluation.f, evaluation.gradient()

    def repeat(probe: Callable[[Any], Any], first: Any) -> Any:
        return jax.lax.while_loop(
            lambda probes: probes.going & due,
            lambda probes: vary_like(probe(probes), probes),
            vary_like(first, state.x),
        )

    return check.run(state, evaluate, repeat)
