"""What the loop of `run.py` asks of a solve, whatever its method."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.vector import PyTree, Vector

NEVER = np.int32(2**31 - 1)


class Position(NamedTuple):
    """How far a solve has come."""

    done: Array
    nit: Array
    nfev: Array
    unfinished: Array  # whether the last iteration, or the start, still needs an evaluation


class Until(NamedTuple):
    """The counts of iterations and of evaluations at which a solve pauses, without ending."""

    nit: Any = NEVER
    nfev: Any = NEVER

    def allows(self, position: Position) -> Array:
        """Whether a solve at that position goes on."""
        more_steps = (position.nit < self.nit) | position.unfinished
        return ~position.done & more_steps & (position.nfev < self.nfev)

    def sooner(self, nit: Any = None, nfev: Any = None) -> "Until":
        pairs = zip(self, (nit, nfev), strict=True)
        return Until(*(own if other is None else jnp.minimum(own, other) for own, other in pairs))


class Task(abc.ABC):
    """A problem with its method, as a pytree. Its state is a pytree of its own choosing.

    A state holds one `state.Constants`, which the loops keep out of what they carry. Only `advance`
    and `differentiable` may call the user's functions. The other methods may be given a task
    without them, so that they are compiled once for all the problems of a shape.
    """

    @property
    def needs_float64(self) -> bool:
        """Whether its methods must run with x64 on. Its output is still in the user's dtypes."""
        return False

    @abc.abstractmethod
    def begin(self, start: Any) -> PyTree:
        """The state before any evaluation."""

    @abc.abstractmethod
    def advance(self, state: PyTree, until: Until) -> tuple[PyTree, Array]:
        """Go on until the solve ends or must pause, and say whether it has paused for a check."""

    @abc.abstractmethod
    def position(self, state: PyTree) -> Position: ...

    @abc.abstractmethod
    def free_set(self, state: PyTree) -> Vector:
        """The mask of the variables that the method moves, for the history."""

    @abc.abstractmethod
    def output(self, state: PyTree) -> tuple[Any, PyTree]:
        """The result so far, and whatever else `differentiable` needs."""

    @abc.abstractmethod
    def differentiable(self, start: Any, result: Any, extras: PyTree) -> Any:
        """The result, with its derivatives attached."""

    def detached(self, start: Any) -> tuple["Task", Any]:
        """Both without derivatives, since `differentiable` does not go through the iterations."""
        return jax.lax.stop_gradient((self, start))

    def successor(self, result: Any) -> tuple["Task", Array] | None:
        """A task to run from the same start, with what is left of the limits; and whether it must.

        Its output then takes the place of this one's.
        """
        return None

    @property
    def has_checks(self) -> bool:
        """Whether it has work that few solves need, and that a direct call compiles only then."""
        return False

    def blank_findings(self, state: PyTree) -> PyTree:
        """What a check keeps from one turn to the next. `advance` does not carry it."""
        return None

    def check(self, state: PyTree, findings: PyTree) -> tuple[PyTree, PyTree]:
        """One turn of the check that is due."""
        return state, findings
