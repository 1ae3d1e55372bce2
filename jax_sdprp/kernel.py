"""Small problems on a CPU, where launching kernels costs more than running them.

XLA can compile a whole loop into one kernel, which makes a pass over a small problem about ten
times faster. And one such problem after another beats the lockstep of `vmap`, because each stays
in the cache and none waits for the slowest. Everywhere else this module changes nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jax_sdprp.vector import PyTree

# From this many elements, or for a product of two matrices, XLA calls a library, which a single
# kernel cannot do.
MAX_ELEMENTS = 4096

# Primitives that XLA compiles inline. Any other, such as a sort, a scatter, a factorisation or a
# callback, rules the single kernel out.
_INLINE = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy cos
    cosh cumprod cumsum custom_jvp_call custom_vjp_call digamma div dot_general dynamic_slice
    dynamic_update_slice empty2 eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not one_minus_square or pad
    polynomial pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n shift_right_logical sign sin sinh slice split sqrt
    square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
""".split()  # noqa: SIM905


def call(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`. It must close over no traced value."""
    function = jax.jit(function)
    if not (_on_one_cpu(operands) and _is_small(function.trace(*operands).jaxpr.jaxpr)):
        return function(*operands)
    # The program may yet be exported for an accelerator.
    return jax.lax.platform_dependent(*operands, cpu=_single(function), default=function)


def _on_one_cpu(operands: PyTree) -> bool:
    if (
        jax.config.values["jax_disable_jit"]
        or jax.device_count() > 1
        or jax.default_backend() != "cpu"
    ):
        return False
    return all(_is_plain(jax.typeof(leaf)) for leaf in jax.tree.leaves(operands))


def _is_plain(kind: Any) -> bool:
    """Whether this is the type of an unsharded array of real numbers, of a known, positive size."""
    real = isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biuf"
    return real and kind.sharding.mesh.empty and isinstance(kind.size, int) and kind.size > 0


def _is_small(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _INLINE:
            return False
        kinds = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if not all(_is_plain(kind) and kind.size < MAX_ELEMENTS for kind in kinds):
            return False
        shapes = [kind.shape for kind in kinds]
        if name == "dot_general" and not _has_vector(shapes, equation.params["dimension_numbers"]):
            return False
    return all(map(_is_small, jax.extend.core.subjaxprs(jaxpr)))


def _has_vector(shapes: list[tuple[int, ...]], dimensions: Any) -> bool:
    """Whether a product is of a vector with a vector or a matrix."""
    (contracted, _), (batch, _) = dimensions
    return not batch and len(contracted) <= 1 and sorted(map(len, shapes[:2])) in ([1, 1], [1, 2])


def _single(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` as one kernel, which under vmap takes the lanes one after another."""

    @jax.custom_batching.custom_vmap
    def single(*operands: PyTree) -> PyTree:
        return _as_one_kernel(function, operands)

    @single.def_vmap
    def in_turn(lanes: int, batched: PyTree, *operands: PyTree) -> tuple[PyTree, PyTree]:
        flags = jax.tree.leaves(batched)

        def each(*operands: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(operands)

            def lane(own: list[Array | None]) -> PyTree:
                pairs = zip(own, leaves, strict=True)
                return function(
                    *jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])
                )

            return jax.lax.map(lane, [a if b else None for a, b in zip(leaves, flags, strict=True)])

        plain = isinstance(lanes, int) and lanes > 0
        output = (_single(each) if plain else each)(*operands)
        return output, jax.tree.map(lambda _: True, output)

    return single


def _as_one_kernel(function: Callable[..., PyTree], operands: PyTree) -> PyTree:
    # Later versions of XLA do this unasked. That of jax 0.10 does it only for loops that touch
    # less than a kilobyte, by giving their call the attributes below.
    if jax.__version_info__ >= (0, 11):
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
