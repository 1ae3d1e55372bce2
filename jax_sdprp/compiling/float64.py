"""float64 inside a program that is otherwise float32."""

from collections.abc import Callable

import jax

from jax_sdprp.vector import PyTree


def inside(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function`, traced with x64 on. What it takes and returns must be fit for the mode outside.

    vmap would trace a jitted function again, with x64 off, so it gets a rule that turns it back on.
    """

    @jax.custom_batching.custom_vmap
    def wide(*operands: PyTree) -> PyTree:
        with jax.enable_x64(True):
            return jax.jit(lambda *operands: function(*operands))(*operands)

    @wide.def_vmap
    def batch(lanes: int, batched: PyTree, *operands: PyTree) -> tuple[PyTree, PyTree]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
        output = inside(jax.vmap(function, axes))(*operands)
        return output, jax.tree.map(lambda _: True, output)

    return wide


def narrowed(tree: PyTree) -> PyTree:
    """With each number on the host as JAX now takes it, which with x64 on it would not."""

    def narrow(leaf: PyTree) -> PyTree:
        return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)

    return jax.tree.map(narrow, tree)
