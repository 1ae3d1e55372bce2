"""The one choice between the two forms of a solve, whose steps differ only by rounding.

An accelerator pays for every kernel that it launches, and waits for the host at every branch. So
its pass computes both outcomes of a trial and selects one, and its loops carry their scalars
joined. A CPU is faster with a branch, with each scalar apart, and with long sums laid out for it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_asked = jax.make_user_context(False)  # JAX keeps the traces of the two forms apart by this


def is_accelerated() -> bool:
    device = jax.default_device.value or jax.default_backend()  # or the name of its platform
    return bool(_asked.value) or getattr(device, "platform", device) != "cpu"


def accelerated() -> AbstractContextManager[Any]:
    """Trace the accelerator's form even on a CPU, as for a program that is compiled for one."""
    return _asked(True)


def by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *operands: Any) -> Any:
    """One of the two. The second is in the accelerator's form, and traced only if it is lowered.

    `lax.platform_dependent` alone would trace both, which adds an eighth to a CPU's compile time.
    """
    kinds, layout = jax.tree.flatten(jax.eval_shape(on_cpu, *operands))
    avals = tuple(jax.core.ShapedArray(kind.shape, kind.dtype) for kind in kinds)
    structure = jax.tree.structure(operands)

    def flat(*leaves: Array) -> list[Array]:
        with accelerated():
            return jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, leaves)))

    def deferred(*operands: Any) -> Any:
        outputs = _DEFERRED.bind(*jax.tree.leaves(operands), function=flat, avals=avals)
        return jax.tree.unflatten(layout, outputs)

    return jax.lax.platform_dependent(*operands, cpu=on_cpu, default=deferred)


def _batch(batch: Any, leaves: Any, axes: Any, *, function: Any, avals: Any) -> Any:
    if all(axis is None for axis in axes):
        return _DEFERRED.bind(*leaves, function=function, avals=avals), [None] * len(avals)
    avals = tuple(jax.core.ShapedArray((batch.size, *aval.shape), aval.dtype) for aval in avals)
    mapped = jax.vmap(function, tuple(axes))
    return _DEFERRED.bind(*leaves, function=mapped, avals=avals), [0] * len(avals)


_DEFERRED = Primitive("deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_abstract_eval(lambda *_, function, avals: avals)
mlir.register_lowering(
    _DEFERRED, mlir.lower_fun(lambda *leaves, function, avals: function(*leaves))
)
ad.primitive_jvps[_DEFERRED] = lambda primals, tangents, *, function, avals: jax.jvp(
    function, tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
)
batching.fancy_primitive_batchers[_DEFERRED] = _batch
