"""The state that a user holds."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jax_sdprp.compiling import cache
from jax_sdprp.problem.packing import Packing
from jax_sdprp.result import Result
from jax_sdprp.state import State
from jax_sdprp.stopping import outcome
from jax_sdprp.vector import PyTree

FORMAT = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class UserState:
    """A solve between two steps: a pytree of arrays whose shapes and dtypes never change.

    Read `x`, `done` and `result`. The fields are the solver's own.
    """

    version: Any
    solver: State
    packing: Packing

    @classmethod
    def new(cls, solver: State, packing: Packing) -> Self:
        return cls(jax.device_put(np.int32(FORMAT)), solver, packing)

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self.packing.model(self.solver.x)

    @property
    def done(self) -> Array:
        """Whether the solve has ended, in success or not."""
        return self.solver.done

    @property
    def result(self) -> Result:
        """The `Result` so far. Its status is `Status.RUNNING` until the solve is done."""
        return self.packing.result(cache.call(_result, self.solver))

    def __repr__(self) -> str:
        return f"State of a {self.result!r}"


def _result(state: State) -> Result:
    return jax.vmap(_result)(state) if state.status.ndim else outcome.result(state)
