"""The user's objective and preconditioner: traced once, and checked."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jax_sdprp.compiling import gradients
from jax_sdprp.compiling.buffers import own
from jax_sdprp.compiling.tracing import Trace, Traced
from jax_sdprp.problem.arguments import Call
from jax_sdprp.problem.arrays import cast
from jax_sdprp.problem.packing import Packing
from jax_sdprp.sharding import full_like, is_split, typed_like
from jax_sdprp.vector import PyTree, Vector


class UntraceableError(TypeError):
    """A function of the user's needs concrete numbers, so JAX cannot compile it."""


@contextlib.contextmanager
def explaining_tracers(name: str, alternative: str = "") -> Iterator[None]:
    """Around a call of the user's function of that name."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise UntraceableError(
            f"JAX cannot trace {name}: it passes a traced value to NumPy, math or float(), or "
            f"branches on one. Write it with jax.numpy (and jnp.where for branches){alternative}."
        ) from error


class Evaluation(NamedTuple):
    f: Array
    aux: PyTree
    gradient: Callable[[], Vector]
    has_gradient: bool  # whether it came with the value, so that asking for it costs nothing


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["traced"],
    meta_fields=["dtype", "eps", "aux", "mode"],
    drop_fields=["source"],  # so that no program, and no cache, ever holds it
)
@dataclasses.dataclass(frozen=True)
class Objective:
    traced: Any  # x -> (f, aux, gradient); None if it is not at hand
    dtype: Any  # the widest among x and f
    eps: float  # of the coarsest among them
    aux: Any = jax.tree.structure(None), ()  # its structure and shapes
    mode: gradients.Mode = gradients.recorded
    source: gradients.Source | None = None  # None if there are no rules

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

    def live(self, afresh: bool = False) -> Self:
        """With its rules, if it has any. With `afresh`, `fun` itself may be called again."""
        if self.source is None:
            return self
        code, mode, function = self.source
        if afresh and function is not None:
            code, mode = function, gradients.reverse
        return dataclasses.replace(self, traced=Traced(self.params, code), mode=mode)

    def __call__(self, x: Vector) -> Evaluation:
        return Evaluation(*self.mode(self.traced, x), self.mode is gradients.supplied)

    def blank_aux(self) -> PyTree:
        return jax.tree.unflatten(self.aux[0], map(_blank, self.aux[1]))


def _blank(kind: Any) -> Array:
    return full_like(kind, 0) if is_split(kind) else jnp.zeros_like(kind)


def trace_objective(
    call: Call, data: list[Any], packing: Packing, x: Vector, has_aux: bool, value_and_grad: bool
) -> tuple[Objective, bool]:
    """The objective at points like x, and whether its gradient is cheap: not from forward mode.

    Its params begin with `data`, then the fixed arrays of x0.
    """
    precisions = [leaf.dtype for leaf in x.leaves]

    def checked(inputs: list[Array], x: Vector) -> tuple[Array, PyTree, Vector | None]:
        fixed = dict(zip(packing.fixed, inputs[len(data) :], strict=True))
        model = dataclasses.replace(packing, fixed=fixed).model(x, jax.lax.split)
        f, aux, g = _call(call, inputs[: len(data)], model), None, None
        if value_and_grad:
            f, g = _pair(f, "value_and_grad=True", "(value, gradient)")
            g = like(g, packing, "The gradient")
        if has_aux:
            f, aux = _pair(f, "has_aux=True", "(value, aux)")
        f = _scalar(f)
        if jnp.issubdtype(f.dtype, jnp.floating) and not jax.typeof(f).weak_type:
            precisions.append(f.dtype)
        return _strong(f, Objective.absent(*precisions).dtype), jax.tree.map(_strong, aux), g

    inputs = [*data, *packing.fixed.values()]
    value = Trace(checked, inputs, x)
    varying = typed_like(x, value.params)
    if varying is not x:
        value = Trace(checked, inputs, varying)  # it reads a device's share of the data
    if value_and_grad:
        traced, source = value.share(), gradients.Source(value.code, gradients.supplied)
    else:
        traced, source = gradients.differentiate(checked, value, inputs, varying)
    leaves, structure = jax.tree.flatten(value.shapes[1])
    objective = dataclasses.replace(
        Objective.absent(*precisions),
        traced=jax.tree.map(own, traced),
        aux=(structure, tuple(leaves)),
        mode=gradients.supplied if value_and_grad else gradients.recorded,
        source=source if value.summary.has_rules else None,
    )
    return objective, source.mode is not gradients.forward


def trace_preconditioner(preconditioner: Any, packing: Packing, x: Vector) -> Traced:
    """v -> Mv, from a function or from a diagonal that has been read."""

    def apply(diagonal: list[Array], v: Vector) -> Vector:
        if isinstance(preconditioner, Vector):
            return v * Vector(diagonal)
        return like(preconditioner(packing.tree(v)), packing, "The preconditioner's output")

    diagonal = list(preconditioner.leaves) if isinstance(preconditioner, Vector) else []
    return jax.tree.map(own, Trace(apply, diagonal, x).share())


def _strong(leaf: Any, dtype: Any = None) -> Array:
    """Without a weak type, which a loop's carry could not keep."""
    leaf = _as_array(leaf)
    return cast(leaf, dtype or leaf.dtype)


def _as_array(value: Any) -> Array:
    return value if isinstance(value, jax.Array) else jnp.asarray(value)  # which is slow


def _call(call: Call, data: list[Array], x: PyTree) -> Any:
    on_host = "scipy.optimize.minimize(..., method=jax_sdprp.scipy_method)"
    with explaining_tracers("fun", f", or keep it as it is and call {on_host}"):
        return call(data, x)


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


def like(tree: PyTree, packing: Packing, name: str, of: str = "x0") -> Vector:
    """`tree` packed like x, once it is known to have its structure and shapes."""
    try:
        parts = list(map(jnp.asarray, packing.variables(tree)))
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has the structure {jax.tree.structure(tree)}, but {of} has "
            f"{packing.plan.structure}."
        ) from None
    kinds = [(path, kind) for path, kind in jax.tree.leaves_with_path(packing.outline()) if kind]
    for (path, kind), part in zip(kinds, parts, strict=True):
        if part.shape != kind.shape:
            raise ValueError(
                f"{name}{keystr(path)} has shape {part.shape}, but {of}{keystr(path)} has shape "
                f"{kind.shape}."
            )
        if jnp.issubdtype(part.dtype, jnp.complexfloating):
            raise TypeError(f"{name}{keystr(path)} is complex, but it must be real.")
    return packing.pack(list(map(_strong, parts, packing.plan.dtypes)))


def _describe(output: Any) -> str:
    if hasattr(output, "shape"):
        return f"an array of shape {output.shape}"
    return "None" if output is None else f"a {type(output).__name__}"
