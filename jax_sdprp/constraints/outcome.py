"""The fields that a result has only with constraints."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jax_sdprp.constraints.reading import Rows
from jax_sdprp.result import Result
from jax_sdprp.vector import Vector, max_norm


def with_rows(result: Result, rows: Rows, c: Vector, multipliers: Vector) -> Result:
    """c has the rows' values at the result's x."""
    excesses: Any = rows.packing.tree(abs(c - rows.limits.project(c)))
    worst = jnp.stack([max_norm(Vector(jax.tree.leaves(e)), result.fun.dtype) for e in excesses])
    return dataclasses.replace(
        result,
        multipliers=rows.packing.tree(multipliers),
        violation=jnp.where(result.nfev > 0, jnp.max(worst), result.fun),  # which is then NaN
        _worst=jax.lax.argmax(worst, 0, jnp.int32),
    )
