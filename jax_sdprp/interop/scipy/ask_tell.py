"""The loop turned inside out: it asks for a point, and is told the value and the gradient there."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache, kernel
from jax_sdprp.loop import checks, core, driver, stopping
from jax_sdprp.loop.state import State, end
from jax_sdprp.problem.inputs import Problem, Start
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Result, Status
from jax_sdprp.vector import Vector

# Passing an array to compiled code costs about as much as copying this many numbers. So smaller
# leaves of the state travel together, and larger ones are updated in place.
MAX_PACKED = 2048
_FIGURES = 4  # the status, nit, whether the method is restarting, and the check that is due

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]
Packed = tuple[Array, list[Array]]


def _in_float64(method: Callable[..., Any]) -> Callable[..., Any]:
    """The solver's own programs run with x64 on. The user's functions, between them, do not."""

    @functools.wraps(method)
    def wrapped(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return method(*arguments)

    return wrapped


class AskTell:
    """One solve of a float64 vector. `problem` has no functions."""

    @_in_float64
    def __init__(self, problem: Problem, start: Start) -> None:
        state = driver.begin(problem, start)
        kinds, structure = jax.tree.flatten(state)
        self._layout = _Layout(problem, structure, tuple((a.shape, a.dtype) for a in kinds))
        self._advance = cache.remember(self._layout, self._layout.program)
        self._receive(cache.call(_pack, self._layout, state, effort=0))

    @_in_float64
    def tell(self, f: float, g: np.ndarray) -> None:
        """Take in the evaluation at `trial`, and update it and the other attributes."""
        told = np.empty(1 + g.size)
        told[0], told[1:] = f, g
        self._receive(self._advance(*self._packed, told))

    def run_check(self, evaluate: Evaluate) -> None:
        """Run the check that is `due`, with its own evaluations."""
        quick = 0 if self._layout.size <= MAX_PACKED else None
        call = _in_float64(functools.partial(cache.call, effort=quick))

        def on_host(x: Vector) -> tuple[np.float64, Vector]:
            f, g = evaluate(np.asarray(x.leaves[0]))
            return np.float64(f), Vector([g])

        def repeat(probe: Callable[[Any], Any], probes: Any) -> Any:
            while np.asarray(probes.going):
                probes = probe(probes)
            return probes

        check = checks.Check(checks.CHECKS[self.due], self._layout.problem)
        self._receive(call(_pack, self._layout, check.run(self._state(), on_host, repeat, call)))

    @_in_float64
    def result(self, exhausted: bool) -> Result:
        """The result so far, on the host. If `exhausted`, it ends at its evaluation limit."""
        return jax.device_get(cache.call(_result, self._state(), exhausted, effort=0))

    def _state(self) -> State:
        return self._layout.unpack(*jax.device_get(self._packed))[1]

    def _receive(self, packed: Packed) -> None:
        self._packed, head = packed, np.asarray(packed[0])
        status, self.nit, self.restarting, self.due = map(int, head[:_FIGURES].tolist())
        self.status, self.trial = Status(status), head[_FIGURES : _FIGURES + self._layout.size]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    """Where each leaf of a state lies in what the programs pass on."""

    problem: Problem
    structure: Any
    kinds: tuple[tuple[tuple[int, ...], Any], ...]

    @functools.cached_property
    def size(self) -> int:
        return self.kinds[0][0][0]  # x comes first

    def program(self) -> Callable[..., Packed]:
        def advance(small: Array, large: list[Array], told: Array) -> Packed:
            x, state = self.unpack(small, large)
            evaluation = Evaluation(told[0], None, lambda: Vector([told[1:]]), True)
            return _pack(self, core.advance(self.problem, state, Vector([x]), evaluation))

        return jax.jit(functools.partial(kernel.call_here, advance), donate_argnums=1)

    def unpack(self, small: Any, large: list[Any]) -> tuple[Any, State]:
        leaves, rest, offset = [], iter(large), _FIGURES + self.size
        for shape, dtype in self.kinds:
            if (size := int(np.prod(shape))) <= MAX_PACKED:
                leaves.append(small[offset : offset + size].reshape(shape).astype(dtype))
                offset += size
            else:
                leaves.append(next(rest))
        return small[_FIGURES : _FIGURES + self.size], jax.tree.unflatten(self.structure, leaves)


def _pack(layout: _Layout, state: State) -> Packed:
    """One float64 vector, which holds every counter and mask exactly, and the large leaves."""
    state = stopping.fall_back(state)
    due, leaves = checks.first_due(state, layout.problem.objective.eps), jax.tree.leaves(state)
    small = [state.status, state.nit, state.restarting, due, *core.trial_point(state).leaves]
    small += [leaf for leaf in leaves if leaf.size <= MAX_PACKED]
    joined = jnp.concatenate([array.astype(jnp.float64).ravel() for array in small])
    return joined, [leaf for leaf in leaves if leaf.size > MAX_PACKED]


def _result(state: State, exhausted: Array) -> Result:
    return stopping.result(stopping.fall_back(end(state, (exhausted, Status.MAX_EVALS))))
