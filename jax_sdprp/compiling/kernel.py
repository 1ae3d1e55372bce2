"""Small problems on a CPU, where launching kernels costs more than running them.

XLA can compile a whole loop into one kernel, which makes a pass over a small problem about ten
times faster. And one such problem after another beats the lockstep of `vmap`, because each stays
in the cache and none waits for the slowest. Everywhere else this module changes nothing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jax_sdprp import form
from jax_sdprp.compiling import cache, interpreter
from jax_sdprp.compiling.tracing import Traced
from jax_sdprp.vector import PyTree

# From this many elements, or for a product of two matrices, XLA calls a library or starts threads,
# which a single kernel cannot do.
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
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not
    one_minus_square or own pad polynomial pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
""".split()  # noqa: SIM905
_SCATTERS: dict[str, Callable[..., Array]] = {"scatter-add": jnp.add, "scatter": lambda _, new: new}


def call(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """`function(*operands)`, inside a trace. It must close over no traced value."""
    general = cache.program(function, *operands)
    if not _on_one_cpu(operands):
        return general(*operands)
    if (inline := _inline(general, operands)) is not None:
        return _single(inline, general)(*operands)
    if general.trace(*operands).jaxpr.effects:  # which what is not yet traced could not declare
        return general(*operands)
    return form.by_platform(general, general, *operands)


def whole_program(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Like `call`, for a function that will be a program, neither exported nor transformed."""

    @functools.wraps(function)
    def program(*operands: PyTree) -> PyTree:
        general = jax.jit(functools.partial(function))  # JAX keeps traces while a function lasts
        inline = _inline(general, operands) if _on_one_cpu(operands) else None
        return general(*operands) if inline is None else _as_one_kernel(inline, operands)

    return program


def fits(function: Callable[..., PyTree], *operands: PyTree) -> bool:
    """Whether `call` would make one kernel of it."""
    return (
        _on_one_cpu(operands) and _inline(cache.program(function, *operands), operands) is not None
    )


def _inline(function: Any, operands: PyTree) -> Callable[..., PyTree] | None:
    """If one kernel can hold the jitted function: that, in the primitives that it can."""
    looping = jax.tree.map(_without_scatters, operands, is_leaf=lambda a: isinstance(a, Traced))
    traced = function.trace(*looping)
    closed, structure = traced.jaxpr, jax.tree.structure(traced.out_info)

    def as_traced(*operands: PyTree) -> PyTree:  # under vmap, jit would trace it again
        return jax.tree.unflatten(
            structure, jax.extend.core.jaxpr_as_fun(closed)(*jax.tree.leaves(operands))
        )

    return as_traced if _is_small(closed.jaxpr, _INLINE) else None


def _on_one_cpu(operands: PyTree) -> bool:
    if jax.config.values["jax_disable_jit"] or jax.device_count() > 1 or form.is_accelerated():
        return False
    return all(_is_plain(jax.typeof(leaf)) for leaf in jax.tree.leaves(operands))


def _is_plain(kind: Any) -> bool:
    """Whether this is the type of an unsharded array of real numbers, of a known, positive size."""
    real = isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biuf"
    return real and kind.sharding.mesh.empty and isinstance(kind.size, int) and kind.size > 0


def _is_small(jaxpr: Any, allowed: list[str]) -> bool:
    for equation in interpreter.equations(jaxpr):
        name, params = equation.primitive.name, equation.params
        if name not in allowed:
            return False
        kinds = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if not all(map(_is_plain, kinds)):
            return False
        limit = MAX_MATRIX if name in _ON_MATRICES else MAX_ELEMENTS
        if any(kind.size >= limit or max(kind.shape, default=0) >= MAX_ELEMENTS for kind in kinds):
            return False
        if name == "dot_general" and not _has_vector(kinds, params["dimension_numbers"]):
            return False
    return True


def _has_vector(kinds: list[Any], dimensions: Any) -> bool:
    """Whether a product is of a vector with a scalar, a vector or a matrix."""
    (contracted, _), (batch, _) = dimensions
    ranks = sorted(kind.ndim for kind in kinds[:2])
    return not batch and len(contracted) <= 1 and ranks in ([0, 1], [1, 1], [1, 2])


def _without_scatters(operand: Any) -> Any:
    """The operand, set to run its scatters as loops if it is a small function of the user's."""
    if isinstance(operand, Traced) and interpreter.uses(operand.code.jaxpr, _SCATTERS):
        small = _is_small(operand.code.jaxpr, [*_INLINE, *_SCATTERS])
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


def _single(inline: Callable[..., PyTree], general: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`inline` as one kernel, which under vmap takes the lanes one after another.

    The program may yet be compiled for an accelerator, which gets `general`.
    """

    @jax.custom_batching.custom_vmap
    def single(*operands: PyTree) -> PyTree:
        return form.by_platform(jax.jit(lambda *a: _as_one_kernel(inline, a)), general, *operands)

    @single.def_vmap
    def in_turn(lanes: int, batched: PyTree, *operands: PyTree) -> tuple[PyTree, PyTree]:
        flags = jax.tree.leaves(batched)

        def each(*operands: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(operands)

            def lane(own: list[Array | None]) -> PyTree:
                pairs = zip(own, leaves, strict=True)
                return inline(
                    *jax.tree.unflatten(structure, [b if a is None else a for a, b in pairs])
                )

            return jax.lax.map(lane, [a if b else None for a, b in zip(leaves, flags, strict=True)])

        plain = isinstance(lanes, int) and lanes > 0
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
        output = (_single(each, jax.vmap(general, axes)) if plain else each)(*operands)
        return output, jax.tree.map(lambda _: True, output)

    return single


def _as_one_kernel(function: Callable[..., PyTree], operands: PyTree) -> PyTree:
    # From jax 0.12, XLA does this unasked. Before, it does it only for loops that touch less than
    # a kilobyte, by giving their call the attributes below.
    if jax.__version_info__ >= (0, 12):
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
