"""A user's function as arrays and code. It is traced at every call, and equal traces share code."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jax_sdprp.compiling import cache, interpreter, keys
from jax_sdprp.vector import PyTree, Vector

WHILE_TRIPS = 10  # a guess, for the cost of a loop whose length is not known


class Code:
    """A trace that holds no array. There is one for each computation, so identity compares them."""

    def __init__(self, jaxpr: Any, structure: Any) -> None:
        self.jaxpr, self.structure = jaxpr, structure

    @functools.cached_property
    def checksum(self) -> np.uint32:
        return np.uint32(zlib.crc32(str(self.jaxpr).encode()))

    @functools.cached_property
    def cost(self) -> int:
        """Roughly how many numbers one evaluation touches."""
        return _cost(self.jaxpr)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of x whose every other input is an explicit parameter.

    That includes the values it closes over, so that new ones compile nothing, and so that a custom
    derivative sees them.
    """

    params: list[Array]
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Vector) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.params, *x.leaves)
        return jax.tree.unflatten(self.code.structure, outputs)


def trace(function: Callable[..., PyTree], data: list[Any], x: Vector) -> tuple[Traced, PyTree]:
    """Trace `function(data, x)`, and give its output's shapes. The params begin with `data`."""
    # JAX remembers the trace of a function that it has seen, so it gets a new one.
    closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(data, x)
    key, values = keys.summarise(closed)
    structure = jax.tree.structure(shapes)

    # A literal is compiled in, where XLA can simplify with it, until it is seen to change.
    literals = {i: keys.contents(v) for i, v in enumerate(values) if isinstance(v, Literal)}
    first, changing = cache.remember(key, lambda: (literals, set[int]()))
    changing.update([i for i, bits in literals.items() if bits != first[i]])
    fixed = literals.keys() - changing.copy()

    lifted = {id(value): value for i, value in enumerate(values) if i not in literals}
    numbers = {identity: number for number, identity in enumerate(lifted)}
    extra, sources = list(lifted.values()), list[int | None]()
    for i, value in enumerate(values):
        if i in literals and i not in fixed:
            extra.append(np.asarray(value.val, value.aval.dtype))
        sources.append(
            None if i in fixed else len(extra) - 1 if i in literals else numbers[id(value)]
        )

    def explicit(data: list[Array], extra: list[Array], x: Vector) -> list[Array]:
        replaced = [None if source is None else extra[source] for source in sources]
        return interpreter.run(closed, [*data, *x.leaves], replaced, {})

    def make() -> Code:
        return Code(
            (jax.make_jaxpr(explicit)(data, extra, x) if extra else closed).jaxpr, structure
        )

    bits = tuple(literals[i] for i in sorted(fixed))
    code = cache.remember(keys.Key(key, structure, len(data), bits, *sources), make)
    return Traced([*data, *extra], code), shapes


def _cost(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        trips = WHILE_TRIPS if equation.primitive.name == "while" else 1
        inner = sum(map(_cost, jax.extend.core.jaxprs_in_params(equation.params)))
        sizes = [
            math.prod(getattr(v.aval, "shape", ())) for v in (*equation.invars, *equation.outvars)
        ]
        total += inner * equation.params.get("length", trips) or max(sizes, default=0)
    return total
