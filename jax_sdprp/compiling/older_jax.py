"""The single kernel before jax 0.12, where XLA builds one for a loop of any size only if asked.

It then aborts on whatever it cannot compile inline, so this file must know what it can. On a newer
JAX, `can_hold` is always true, and `without_scatters` and `as_one_kernel` change nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jax_sdprp.compiling import interpreter
from jax_sdprp.compiling.tracing import Traced
from jax_sdprp.vector import PyTree

IS_NEEDED = jax.__version_info__ < (0, 12)

# From this many elements, or for a product of two matrices, XLA calls a library or starts threads,
# which a single kernel cannot do. So `ring.UNROLLED_LEAF` must be no less than the first, and
# `kernel.MAX_ARRAY`, by which memory="auto" sizes the ring, no more than the second.
MAX_ELEMENTS = 4096
MAX_MATRIX = 32_768  # if it is only stored, sliced, or multiplied by a vector
_ON_MATRICES = """
    broadcast_in_dim cond dot_general dynamic_slice dynamic_update_slice jit scan slice while
""".split()  # noqa: SIM905

# Primitives that XLA compiles inline. Any other, such as a sort, a factorisation or a callback,
# rules the single kernel out.
_INLINE = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos
    cosh cumprod cumsum custom_jvp_call custom_vjp_call custom_vmap_call digamma div dot_general
    dynamic_slice dynamic_update_slice empty2 eq erf erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le le_to lgamma log log1p logistic lt lt_to max min mul ne neg
    not one_minus_square or own pad polynomial pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
""".split()  # noqa: SIM905
_SCATTERS: dict[str, Callable[..., Array]] = {"scatter-add": jnp.add, "scatter": lambda _, new: new}


def can_hold(jaxpr: Any, also: Any = ()) -> bool:
    """Whether one kernel can hold it, if it could `also` hold those primitives."""
    if not IS_NEEDED:
        return True
    for equation in interpreter.equations(jaxpr):
        name, params = equation.primitive.name, equation.params
        if name not in _INLINE and name not in also:
            return False
        kinds = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if not all(map(is_plain, kinds)):
            return False
        limit = MAX_MATRIX if name in _ON_MATRICES else MAX_ELEMENTS
        if any(kind.size >= limit or max(kind.shape, default=0) >= MAX_ELEMENTS for kind in kinds):
            return False
        if name == "dot_general" and not _has_vector(kinds, params["dimension_numbers"]):
            return False
    return True


def is_plain(kind: Any) -> bool:
    """Whether this is the type of an unsharded array of real numbers, of a known, positive size."""
    real = isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biuf"
    return real and kind.sharding.mesh.empty and isinstance(kind.size, int) and kind.size > 0


def _has_vector(kinds: list[Any], dimensions: Any) -> bool:
    """Whether a product is of a vector with a scalar, a vector or a matrix."""
    (contracted, _), (batch, _) = dimensions
    ranks = sorted(kind.ndim for kind in kinds[:2])
    return not batch and len(contracted) <= 1 and ranks in ([0, 1], [1, 1], [1, 2])


def without_scatters(operand: Any) -> Any:
    """The operand, set to run its scatters as loops if it is a small function of the user's."""
    if (
        IS_NEEDED
        and isinstance(operand, Traced)
        and interpreter.uses(operand.code.jaxpr, _SCATTERS)
    ):
        small = can_hold(operand.code.jaxpr, _SCATTERS)
        return dataclasses.replace(operand, bind=_bind_looping) if small else operand
    return operand


def _bind_looping(equation: Any, inputs: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "jit" and interpreter.uses(params["jaxpr"].jaxpr, _SCATTERS):
        return interpreter.evaluate(params["jaxpr"].jaxpr, inputs, _bind_looping)
    if name in _SCATTERS and not params["dimension_numbers"].operand_batching_dims:
        return [_scatter(equation, *inputs)]
    return interpreter.bind(equation, inputs)


def _scatter(equation: Any, operand: Array, indices: Array, updates: Array) -> Array:
    """A scatter, such as the gradient of indexing by an array, as a loop over its updates."""
    numbers, updates = equation.params["dimension_numbers"], jnp.asarray(updates)
    operand = jnp.asarray(operand)
    widths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    window = [1 if i in numbers.inserted_window_dims else next(widths) for i in range(operand.ndim)]
    # Gathering from the positions themselves shows where each update goes. -1 is nowhere.
    targets = jax.lax.gather(
        jnp.arange(operand.size, dtype=jnp.int32).reshape(operand.shape),
        indices,
        jax.lax.GatherDimensionNumbers(*numbers[:3]),
        window,
        mode="clip" if equation.params["mode"] == jax.lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    ).ravel()
    combine = _SCATTERS[equation.primitive.name]

    def update(flat: Array, entry: tuple[Array, Array]) -> tuple[Array, None]:
        target, value = entry
        old = jax.lax.dynamic_index_in_dim(flat, target, allow_negative_indices=False)
        new = jax.lax.select(target >= 0, combine(old, value[None]), old)
        return jax.lax.dynamic_update_slice(flat, new, [target], allow_negative_indices=False), None

    return jax.lax.scan(update, operand.ravel(), (targets, updates.ravel()))[0].reshape(
        operand.shape
    )


def as_one_kernel(function: Callable[..., PyTree], operands: PyTree) -> PyTree:
    """XLA does this unasked for a loop that touches under a kilobyte, by the attributes below."""
    if not IS_NEEDED:
        return function(*operands)

    # XLA aborts on such a call if one of its parameters ends up unread. So the call reads a corner
    # of each. One barrier stops XLA from putting constants in their place, and the other from
    # dropping the corners.
    @jax.jit
    def kernel(operands: PyTree) -> tuple[PyTree, Array]:
        corners = [leaf[(0,) * leaf.ndim] for leaf in jax.tree.leaves(operands)]
        return function(*operands), jnp.stack([corner.astype(bool) for corner in corners])

    output, corners = kernel(jax.lax.optimization_barrier(operands))
    corners = set_xla_metadata(corners, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((output, corners))[0]
