"""A user's function of x, traced once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jax_sdprp.vector import PyTree, Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of x whose every other input is an explicit parameter.

    That includes the values it closes over, which a custom derivative would otherwise miss.
    """

    params: list[Array]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Vector) -> PyTree:
        return jax.tree.unflatten(
            self.structure,
            jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *self.params, *x.leaves),
        )


def trace(function: Callable[..., PyTree], data: list[Array], x: Vector) -> tuple[Traced, PyTree]:
    """Trace `function(data, x)`, and give its output's shapes. The params begin with `data`."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(data, x)
    params = [*data, *jaxpr.consts]
    if jaxpr.consts:
        inner = jaxpr.jaxpr
        jaxpr = jax.make_jaxpr(
            lambda data, consts, x: jax.core.eval_jaxpr(inner, consts, *data, *x.leaves)
        )(data, list(jaxpr.consts), x)
    return Traced(params, jaxpr, jax.tree.structure(shapes)), shapes
