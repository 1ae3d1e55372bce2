"""The user's objective and preconditioner: traced once, and checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jax_sdprp.compiling import cache, forward, interpreter, keys
from jax_sdprp.compiling.tracing import Traced, trace
from jax_sdprp.problem.arguments import Call
from jax_sdprp.problem.arrays import cast
from jax_sdprp.problem.packing import Packing
from jax_sdprp.vector import PyTree, Vector, typed_like


class UntraceableError(TypeError):
    """The objective needs concrete numbers, so JAX cannot compile it."""


class Evaluation(NamedTuple):
    f: Array
    aux: PyTree
    gradient: Callable[[], Vector]
    has_gradient: bool  # whether it came with the value, so that asking for it costs nothing


_STATIC = {"static": True}
_NO_AUX: Any = jax.tree.structure(None), ()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    traced: Any  # x -> (f, aux, the supplied gradient or None); None if it is not at hand
    dtype: Any = dataclasses.field(metadata=_STATIC)  # the widest among x and f
    eps: float = dataclasses.field(metadata=_STATIC)  # of the coarsest among them
    aux: Any = dataclasses.field(default=_NO_AUX, metadata=_STATIC)  # its structure and shapes
    supplies_gradient: bool = dataclasses.field(default=False, metadata=_STATIC)
    forward_only: bool = dataclasses.field(default=False, metadata=_STATIC)

    @classmethod
    def absent(cls, *dtypes: Any) -> Self:
        """One whose x and f have these dtypes, and that something else evaluates."""
        ordered = sorted(
            map(jnp.dtype, dtypes or [jnp.result_type(float)]), key=lambda d: d.itemsize
        )
        return cls(None, ordered[-1], float(jnp.finfo(ordered[0]).eps))

    @property
    def params(self) -> list[Array]:
        return self.traced.params

    @property
    def cost(self) -> int:
        return 0 if self.traced is None else self.traced.code.cost

    def with_params(self, params: list[Array]) -> Self:
        return dataclasses.replace(self, traced=dataclasses.replace(self.traced, params=params))

    def outputs(self, x: Vector) -> tuple[Array, PyTree, Any]:
        call = forward.reversible(Traced.__call__) if self.forward_only else Traced.__call__
        return call(self.traced, x)

    def __call__(self, x: Vector) -> Evaluation:
        if self.supplies_gradient:
            f, aux, g = self.outputs(x)
            return Evaluation(f, aux, lambda: g, True)
        f, pullback, aux = jax.vjp(lambda x: self.outputs(x)[:2], x, has_aux=True)
        return Evaluation(f, aux, lambda: pullback(jnp.ones_like(f))[0], False)

    def blank_aux(self) -> PyTree:
        return jax.tree.unflatten(self.aux[0], map(jnp.zeros_like, self.aux[1]))


def trace_objective(
    call: Call, data: list[Any], packing: Packing, x: Vector, has_aux: bool, value_and_grad: bool
) -> Objective:
    """The objective at points like x. Its params begin with `data`, then the fixed arrays of x0."""
    precisions = [leaf.dtype for leaf in x.leaves]

    def checked(inputs: list[Array], x: Vector) -> tuple[Array, PyTree, Vector | None]:
        fixed = dict(zip(packing.fixed, inputs[len(data) :], strict=True))
        model = dataclasses.replace(packing, fixed=fixed).model(x)
        f, aux, g = _call(call, inputs[: len(data)], model), None, None
        if value_and_grad:
            f, g = _pair(f, "value_and_grad=True", "(value, gradient)")
            g = _like(g, packing, "The gradient")
        if has_aux:
            f, aux = _pair(f, "has_aux=True", "(value, aux)")
        f = _scalar(f)
        if jnp.issubdtype(f.dtype, jnp.floating) and not jax.typeof(f).weak_type:
            precisions.append(f.dtype)
        return _strong(f, Objective.absent(*precisions).dtype), jax.tree.map(_strong, aux), g

    inputs = [*data, *packing.fixed.values()]
    traced, shapes = trace(checked, inputs, x)
    varying = typed_like(x, traced.params)
    if varying is not x:
        traced, shapes = trace(checked, inputs, varying)  # it reads a device's share of the data
    leaves, structure = jax.tree.flatten(shapes[1])
    forward_only = not value_and_grad and cache.remember(
        (_lacks_reverse_mode, traced.code), lambda: _lacks_reverse_mode(traced, varying)
    )
    return dataclasses.replace(
        Objective.absent(*precisions),
        traced=traced,
        aux=(structure, tuple(leaves)),
        supplies_gradient=bool(value_and_grad),
        forward_only=forward_only,
    )


def _lacks_reverse_mode(traced: Traced, x: Vector) -> bool:
    if not interpreter.uses(traced.code.jaxpr, ("while", *keys.WITH_RULES)):
        return False
    try:
        jax.eval_shape(jax.grad(lambda x, traced: traced(x)[0]), x, traced)
    except (ValueError, NotImplementedError):
        return True
    return False


def trace_preconditioner(preconditioner: Any, packing: Packing, x: Vector) -> Traced:
    """v -> Mv, from a function or from a diagonal that has been read."""

    def apply(diagonal: list[Array], v: Vector) -> Vector:
        if isinstance(preconditioner, Vector):
            return v * Vector(diagonal)
        return _like(preconditioner(packing.tree(v)), packing, "The preconditioner's output")

    return trace(
        apply, list(preconditioner.leaves) if isinstance(preconditioner, Vector) else [], x
    )[0]


def _strong(leaf: Any, dtype: Any = None) -> Array:
    """Without a weak type, which a loop's carry could not keep."""
    leaf = _as_array(leaf)
    return cast(leaf, dtype or leaf.dtype)


def _as_array(value: Any) -> Array:
    return value if isinstance(value, jax.Array) else jnp.asarray(value)  # which is slow


def _call(call: Call, data: list[Array], x: PyTree) -> Any:
    try:
        return call(data, x)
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
    value = _as_array(value)
    if value.size != 1:
        raise ValueError(f"fun must return a scalar, not an array of shape {value.shape}.")
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError("fun must return a real scalar, not a complex one. Take .real or abs().")
    if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize < 4:
        raise TypeError(f"fun returns {value.dtype}: half precision is too coarse. Use float32.")
    return value.reshape(()) if value.ndim else value


def _like(tree: PyTree, packing: Packing, name: str) -> Vector:
    """`tree` packed like x, once it is known to have its structure and shapes."""
    try:
        parts = list(map(jnp.asarray, packing.variables(tree)))
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(tree)}, but x0 has "
            f"{packing.plan.structure}."
        ) from None
    kinds = [(path, kind) for path, kind in jax.tree.leaves_with_path(packing.outline()) if kind]
    for (path, kind), part in zip(kinds, parts, strict=True):
        if part.shape != kind.shape:
            raise ValueError(
                f"{name}{keystr(path)} has shape {part.shape}, but x0{keystr(path)} has shape "
                f"{kind.shape}."
            )
        if jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise TypeError(f"{name}{keystr(path)} is complex, but it must be real.")
    return packing.pack(list(map(_strong, parts, packing.plan.dtypes)))


def _describe(output: Any) -> str:
    if hasattr(output, "shape"):
        return f"an array of shape {output.shape}"
    return "None" if output is None else f"a {type(output).__name__}"
