"""A GPU, imitated on a CPU: the accelerator's form of a solve, and a GPU's float32 products.

At JAX's default precision, NVIDIA's GPUs since Ampere multiply two float32 matrices, or convolve
two float32 arrays, in TensorFloat-32, which keeps 10 bits of each operand's mantissa. A product
with a vector keeps them all. Which of the two a product is shows only after `vmap`, so the
operands are rounded when the program is lowered.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir

from jax_sdprp import form

EXPONENT_BITS, MANTISSA_BITS = 8, 10

_imitating = jax.make_user_context(False)  # JAX keeps the programs apart by this


@contextlib.contextmanager
def gpu() -> Iterator[None]:
    """What is compiled for a CPU within this computes as it would on a GPU."""
    _register()
    with form.accelerated(), _imitating(True):
        yield


@functools.cache
def _register() -> None:
    tests = {jax.lax.dot_general_p: _are_matrices, jax.lax.conv_general_dilated_p: lambda *_: True}
    for primitive, applies in tests.items():
        mlir.register_lowering(primitive, functools.partial(_lower, primitive, applies), "cpu")


def _are_matrices(kinds: Any, params: dict[str, Any]) -> bool:
    """Whether each operand has more than one row, beside its contracted axes and its batch."""
    contracted, batch = params["dimension_numbers"]
    return all(
        math.prod(size for axis, size in enumerate(kind.shape) if axis not in (*summed, *shared))
        > 1
        for kind, summed, shared in zip(kinds, contracted, batch, strict=True)
    )


def _lower(
    primitive: Any, applies: Callable[..., bool], context: Any, *operands: Any, **params: Any
) -> Any:
    kinds = context.avals_in
    reduced = params["precision"] != (jax.lax.Precision.HIGHEST,) * 2
    single = all(kind.dtype == np.float32 for kind in kinds)
    rounds = _imitating.value and reduced and single and applies(kinds, params)

    def product(*arrays: jax.Array) -> jax.Array:
        if rounds:
            arrays = [jax.lax.reduce_precision(a, EXPONENT_BITS, MANTISSA_BITS) for a in arrays]
        return primitive.bind(*arrays, **params)

    # For another platform, JAX lowers the product by its own rule, and does not come back here.
    elsewhere = context.module_context.replace(platforms=("cuda",))
    context = context.replace(module_context=elsewhere, platforms=None)
    return mlir.lower_fun(product, multiple_results=False)(context, *operands)
