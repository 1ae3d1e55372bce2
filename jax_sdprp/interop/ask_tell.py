"""The loop turned inside out: it asks for a point, and is told the value and the gradient there."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp import kernel, loop
from jax_sdprp.box import Point
from jax_sdprp.methods import SDPRP
from jax_sdprp.problem.inputs import Problem, Start, read_functions
from jax_sdprp.problem.objective import Evaluation
from jax_sdprp.result import Status
from jax_sdprp.state import State
from jax_sdprp.vector import Vector

# Passing an array to compiled code costs about as much as copying this many numbers. So smaller
# leaves of the state travel together, and larger ones are updated in place.
MAX_PACKED = 2048
MAX_PROGRAMS = 64
_FIGURES = 3  # the status, nit, and whether the method is starting anew


def stand_in(method: Any, x: Vector, precision: Any) -> Problem:
    """A problem that can begin a solve whose objective is not at hand. Its values mean nothing."""
    return read_functions(lambda _: jnp.zeros((), precision), (), method, False, False, x).trace(x)


class AskTell:
    """One solve of a float64 vector, whose objective has values of the given precision."""

    def __init__(self, start: Start, method: SDPRP, precision: np.dtype) -> None:
        leaves, structure = jax.tree.flatten(start)
        kinds = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        self._program = _program(structure, kinds, method, precision)
        self._receive(self._program.begin(start))

    def tell(self, f: float, g: np.ndarray) -> None:
        """Take in the evaluation at `trial`, and update it, `status`, `nit` and `restarting`."""
        told = np.empty(1 + g.size)
        told[0], told[1:] = f, g
        self._receive(self._program.advance(*self._packed, told))

    def point(self) -> Point:
        """The last accepted point, on the host."""
        return self._program.unpack(*jax.device_get(self._packed)).state.point

    def _receive(self, packed: tuple[Array, list[Array]]) -> None:
        self._packed, head = packed, np.asarray(packed[0])
        status, nit, fresh = head[:_FIGURES].tolist()
        self.status, self.nit, self.restarting = Status(int(status)), int(nit), bool(fresh)
        self.trial = head[_FIGURES : _FIGURES + self._program.size]


class _Carry(NamedTuple):
    head: Array  # what the host reads after each pass: the figures, then the trial point
    state: State


class _Program:
    """The compiled functions for one size of problem, and the layout of what they pass on."""

    def __init__(self, start: Start, method: SDPRP, precision: np.dtype) -> None:
        self.size, self._method, self._precision = start.x0.size, method, precision
        self._kinds, self._structure = jax.tree.flatten(jax.eval_shape(self._begin, start))
        self._is_packed = [i == 0 or kind.size <= MAX_PACKED for i, kind in enumerate(self._kinds)]
        self.begin = jax.jit(lambda start: self._pack(self._begin(start)))
        self.advance = jax.jit(functools.partial(kernel.call, self._advance), donate_argnums=1)

    def unpack(self, small: Any, large: list[Any]) -> _Carry:
        leaves, rest, offset = [], iter(large), 0
        for kind, packed in zip(self._kinds, self._is_packed, strict=True):
            if packed:
                part = small[offset : offset + kind.size]
                leaves.append(part.reshape(kind.shape).astype(kind.dtype))
                offset += kind.size
            else:
                leaves.append(next(rest))
        return jax.tree.unflatten(self._structure, leaves)

    def _pack(self, carry: _Carry) -> tuple[Array, list[Array]]:
        leaves = list(zip(jax.tree.leaves(carry), self._is_packed, strict=True))
        small = _join(*(leaf for leaf, packed in leaves if packed))
        return small, [leaf for leaf, packed in leaves if not packed]

    def _begin(self, start: Start) -> _Carry:
        return _ask(loop.begin(stand_in(self._method, start.x0, self._precision), start))

    def _advance(self, small: Array, large: list[Array], told: Array) -> tuple[Array, list[Array]]:
        head, state = self.unpack(small, large)
        x = Vector(head[_FIGURES:])
        problem = stand_in(self._method, x, self._precision)
        evaluation = Evaluation(told[0], None, lambda: Vector(told[1:]), True)
        state = loop.advance(problem.method, state, x, evaluation, problem.objective.eps)
        return self._pack(_ask(state))


@functools.lru_cache(MAX_PROGRAMS)
def _program(structure: Any, kinds: Any, method: SDPRP, precision: np.dtype) -> _Program:
    return _Program(structure.unflatten(kinds), method, precision)


def _ask(state: State) -> _Carry:
    return _Carry(_join(state.status, state.nit, state.fresh, loop.trial_point(state).tree), state)


def _join(*arrays: Array) -> Array:
    """One float64 vector, which holds every counter and mask exactly."""
    return jnp.concatenate([array.astype(jnp.float64).ravel() for array in arrays])
