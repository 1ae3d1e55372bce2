"""The user's objective and preconditioner: traced once, and checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jax_sdprp.problem.traced import Traced, trace
from jax_sdprp.vector import PyTree, Vector, vary_like


class UntraceableError(TypeError):
    """The objective needs concrete numbers, so JAX cannot compile it."""


class Evaluation(NamedTuple):
    f: Array
    aux: PyTree
    gradient: Callable[[], Vector]
    has_gradient: bool  # whether it came with the value, so that asking for it costs nothing


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    traced: Traced  # x -> (f, aux, the supplied gradient or None)
    supplies_gradient: bool = dataclasses.field(metadata={"static": True})
    dtype: Any = dataclasses.field(metadata={"static": True})  # the widest among x and f
    eps: float = dataclasses.field(metadata={"static": True})  # of the coarsest among them

    @property
    def params(self) -> list[Array]:
        return self.traced.params

    def with_params(self, params: list[Array]) -> Self:
        return dataclasses.replace(self, traced=dataclasses.replace(self.traced, params=params))

    def __call__(self, x: Vector) -> Evaluation:
        if self.supplies_gradient:
            f, aux, g = self.traced(x)
            return Evaluation(f, aux, lambda: g, True)
        f, pullback, aux = jax.vjp(lambda x: self.traced(x)[:2], x, has_aux=True)
        return Evaluation(f, aux, lambda: pullback(jnp.ones_like(f))[0], False)

    def blank_aux(self, x: Vector) -> PyTree:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self.traced, x)[1])


def trace_objective(
    fun: Callable[..., Any], args: PyTree, x: Vector, has_aux: bool, value_and_grad: bool
) -> Objective:
    """The objective at points like x. Its params begin with the arrays in `args`, in order."""
    leaves, structure = jax.tree.flatten(args)
    precisions: list[Any] = []

    def checked(data: list[Array], x: Vector) -> tuple[Array, PyTree, Vector | None]:
        arrays = iter(data)
        args = jax.tree.unflatten(
            structure, [next(arrays) if _is_data(leaf) else leaf for leaf in leaves]
        )
        f, aux, g = _call(fun, x.tree, args), None, None
        if value_and_grad:
            f, g = _pair(f, "value_and_grad=True", "(value, gradient)")
            g = _like(g, x, "The gradient")
        if has_aux:
            f, aux = _pair(f, "has_aux=True", "(value, aux)")
        f = _scalar(f)
        precisions[:] = [leaf.dtype for leaf in x.leaves]
        if jnp.issubdtype(f.dtype, jnp.floating) and not jax.typeof(f).weak_type:
            precisions.append(f.dtype)
        precisions.sort(key=lambda dtype: dtype.itemsize)
        precisions[:] = precisions or [jnp.result_type(float)]
        return jnp.asarray(f, precisions[-1]), jax.tree.map(_strong, aux), g

    data = [leaf for leaf in leaves if _is_data(leaf)]
    traced, _ = trace(checked, data, x)
    varying = vary_like(x, traced.params)
    if any(a is not b for a, b in zip(varying.leaves, x.leaves, strict=True)):
        traced, _ = trace(checked, data, varying)  # it closes over a device's share of the data
    return Objective(traced, value_and_grad, precisions[-1], float(jnp.finfo(precisions[0]).eps))


def trace_preconditioner(preconditioner: Any, x: Vector) -> Traced | None:
    """v -> Mv, from a function or from a diagonal that has been read."""
    if preconditioner is None:
        return None

    def apply(_: list[Array], v: Vector) -> Vector:
        if isinstance(preconditioner, Vector):
            return v * preconditioner
        return _like(preconditioner(v.tree), v, "The preconditioner's output")

    return trace(apply, [], x)[0]


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _strong(leaf: Any) -> Array:
    """Without a weak type, which a loop's carry could not keep."""
    leaf = jnp.asarray(leaf)
    return jnp.asarray(leaf, leaf.dtype)


def _call(fun: Callable[..., Any], x: PyTree, args: PyTree) -> Any:
    try:
        return fun(x, *args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise UntraceableError(
            "JAX cannot trace fun: it passes a traced value to NumPy, math or float(), or "
            "branches on one. Write it with jax.numpy (and jnp.where for branches), or keep it "
            "as it is and call scipy.optimize.minimize(..., method=jax_sdprp.scipy_method)."
        ) from error


def _pair(output: Any, option: str, layout: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {option}, fun must return {layout}, not {_describe(output)}.")
    return output[0], output[1]


def _scalar(value: Any) -> Array:
    if value is None or not jax.tree_util.all_leaves([value]) or isinstance(value, str):
        raise TypeError(
            f"fun must return a scalar, not {_describe(value)}. If it returns more than its "
            "value, pass has_aux=True or value_and_grad=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, not an array of shape {value.shape}.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError("fun must return a real scalar, not a complex one. Take .real or abs().")
    if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4:
        raise TypeError(f"fun returns {value.dtype}: half precision is too coarse. Use float32.")
    return value.reshape(())


def _like(tree: PyTree, x: Vector, name: str) -> Vector:
    """`tree` with the dtypes of x, once it is known to have its structure and shapes."""
    structure: Any = jax.tree.structure(x.tree)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(tree)]
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(tree)}, but x0 has {structure}."
        ) from None
    for (path, leaf), part in zip(jax.tree.leaves_with_path(x.tree), parts, strict=True):
        if part.shape != leaf.shape:
            raise ValueError(
                f"{name}{keystr(path)} has shape {part.shape}, but x0{keystr(path)} has shape "
                f"{leaf.shape}."
            )
        if jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise TypeError(f"{name}{keystr(path)} is complex, but it must be real.")
    return x.map(lambda leaf, part: jnp.asarray(part, leaf.dtype), Vector(parts))


def _describe(output: Any) -> str:
    if hasattr(output, "shape"):
        return f"an array of shape {output.shape}"
    return "None" if output is None else f"a {type(output).__name__}"
