"""A user's function as code and params. Equal computations share their code, and so their programs.

At every call, since nothing else can see all that a function reads:

1. trace it to a jaxpr;
2. make inputs of the arrays and floats that it closes over, so that new values compile nothing;
3. look up the key of what is left. If it is new, store a copy without the user's rules and arrays.
"""

import contextlib
import dataclasses
import functools
import traceback
import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import linear_util
from jax.extend.core import Jaxpr, Literal, Var

from jax_sdprp.compiling import cache, interpreter, keys, pieces
from jax_sdprp.compiling.buffers import own
from jax_sdprp.compiling.products import full_precision
from jax_sdprp.sharding import is_on_mesh
from jax_sdprp.vector import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Code:
    """A jaxpr that takes its values as params. The cache has one for each computation."""

    jaxpr: Any
    structure: Any  # of its output
    arrays: int  # so many params are inputs as they are
    packs: int  # so many more are vectors, each entry of which is an input
    cost: int = 0  # roughly how many numbers an evaluation touches

    def inputs(self, params: list[Array], x: PyTree) -> list[Array]:
        packs = params[self.arrays : self.arrays + self.packs]
        floats = [entry.reshape(()) for p in packs for entry in jax.lax.split(p, [1] * len(p))]
        return [*params[: self.arrays], *floats, *jax.tree.leaves(x)]

    def __call__(self, params: list[Array], x: PyTree, bind: Any = interpreter.bind) -> PyTree:
        outputs = interpreter.evaluate(self.jaxpr, self.inputs(params, x), bind)
        return jax.tree.unflatten(self.structure, outputs)

    @functools.cached_property
    def checksum(self) -> np.uint32:
        return np.uint32(zlib.crc32(str(self.jaxpr).encode()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of x whose every other input is an explicit parameter.

    That includes the values it closes over, so that new ones compile nothing, and so that a custom
    derivative sees them.
    """

    params: list[Array]
    code: Code = dataclasses.field(metadata={"static": True})
    bind: Any = dataclasses.field(default=interpreter.bind, metadata={"static": True})

    def __call__(self, x: PyTree) -> PyTree:
        return self.code(self.params, x, self.bind)


def functions_in(tree: PyTree) -> list[Traced]:
    return [node for node in jax.tree.leaves(tree, is_function) if is_function(node)]


def without_functions(tree: PyTree) -> PyTree:
    """With None for each. What needs no more is compiled once for all the problems of a shape."""
    return jax.tree.map(lambda node: None if is_function(node) else node, tree, is_leaf=is_function)


def outline(tree: PyTree) -> PyTree:
    """For making a first state: without its functions, unless their params are on a mesh."""
    return tree if is_on_mesh(tree) else without_functions(tree)


def is_function(node: Any) -> bool:
    return isinstance(node, Traced)


class Trace:
    """`function(data, x)` as it was traced just now. It holds the user's rules, so it is not kept.

    Its params are `data`, the arrays that it closes over and, unless `floats` is false, its floats.
    """

    def __init__(self, function: Any, data: list[Any], x: PyTree, floats: bool = True) -> None:
        closed, self.shapes = _make_jaxpr(function, data, x)
        if any(map(_is_ref, closed.consts)) and not cache.is_direct():
            closed, _ = _make_jaxpr(_with_copied_refs(closed), data, x)
        jaxpr, packs = _with_inputs(closed.jaxpr, len(data), floats)
        self.params: list[Any] = [*data, *closed.consts, *packs]
        structure, arrays = jax.tree.structure(self.shapes), len(self.params) - len(packs)
        self.code, self.summary = Code(jaxpr, structure, arrays, len(packs)), keys.summary(jaxpr)
        in_loops = map(keys.contents, self.summary.arrays_in_loops)
        self.key = keys.Key(self.summary.key, structure, arrays, len(packs), *in_loops)
        self._x = x

    def share(self, cost: int | None = None) -> Traced:
        """The same function with the cache's code. More params follow: its inner jits' arrays."""
        arrays = {id(array): array for array in self.summary.arrays}
        params, apart = [*self.params, *arrays.values()], pieces.are_used_apart(self.code.jaxpr)

        def rewritten(params: list[Array], x: PyTree) -> PyTree:
            given = dict(zip(arrays, params[len(self.params) :], strict=True))

            def bind(equation: Any, inputs: list[Any]) -> list[Any]:
                body = equation.params["jaxpr"] if equation.primitive.name == "jit" else None
                if body is None or not keys.summary(body).arrays:
                    return (
                        pieces.bind(equation, inputs)
                        if apart
                        else interpreter.bind(equation, inputs)
                    )
                consts = [given[id(array)] for array in body.consts]
                return interpreter.evaluate(body.jaxpr, consts + inputs, bind)

            return self.code(params, x, bind)

        def make() -> Code:
            code = (
                Trace(rewritten, params, self._x, floats=False).code
                if arrays or apart
                else self.code
            )
            touched = interpreter.cost(self.code.jaxpr) if cost is None else cost
            return dataclasses.replace(code, jaxpr=_detached(code.jaxpr), cost=touched)

        numbers = {identity: number for number, identity in enumerate(arrays)}
        repeats = (numbers[id(array)] for array in self.summary.arrays)  # which are the same array
        return Traced(params, cache.remember(keys.Key(self.key, cost, apart, *repeats), make))


def call_afresh(function: Callable[..., PyTree], *operands: PyTree) -> PyTree:
    """Like `cache.call`, for a function that may hold the user's rules: it is traced every time."""
    trace = Trace(lambda _, operands: function(*operands), [], operands, floats=False)
    if trace.summary.has_rules and not cache.is_direct():  # it may yet be differentiated
        return trace.code(trace.params, operands)
    return cache.call(Traced.__call__, jax.tree.map(own, trace.share()), operands)


def _make_jaxpr(function: Any, *inputs: PyTree) -> tuple[Any, PyTree]:
    """The trace, and the shapes of its outputs.

    JAX never frees a trace that an error has left, and would go on using its float32 copies of the
    user's arrays. So an error is raised only once the trace has ended, and without its tracers.
    """
    errors = []

    def guarded(*inputs: PyTree) -> PyTree:  # a new function, of which JAX remembers no trace
        try:
            return function(*inputs)
        except BaseException as error:
            errors.append(error)

    with full_precision():
        outcome = jax.make_jaxpr(guarded, return_shape=True)(*inputs)
    if not errors:
        return outcome
    if outcome[0].consts:
        del outcome
        jax.jit(guarded).clear_cache()  # type: ignore[attr-defined]
        _clear_frames(errors[0])
    raise errors.pop()


def _clear_frames(error: Any) -> None:
    """Drop the locals of every finished frame that an error keeps, above it as well as below."""
    while error is not None and (start := error.__traceback__):
        for frame, _ in [*traceback.walk_tb(start), *traceback.walk_stack(start.tb_frame)]:
            with contextlib.suppress(RuntimeError):  # it is still running
                frame.clear()
        error = error.__cause__


def _is_ref(value: Any) -> bool:
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def _with_copied_refs(closed: Any) -> Callable[..., PyTree]:
    """The same function with its own copy of each `jax.Ref`, which no custom rule could take."""
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects):
        raise NotImplementedError("Under jit or vmap, fun may read a jax.Ref, but not write to it.")
    pairs = [(const, const[...] if _is_ref(const) else const) for const in closed.consts]

    def function(*inputs: PyTree) -> PyTree:
        consts = [jax.new_ref(value) if _is_ref(const) else value for const, value in pairs]
        return interpreter.evaluate(closed.jaxpr, consts + jax.tree.leaves(inputs))

    return function


def _with_inputs(jaxpr: Any, data: int, floats: bool) -> tuple[Any, list[np.ndarray]]:
    """The jaxpr with its constants and floats as inputs, and those floats: a vector for each dtype.

    What is an input depends on the trace alone, so the same call always gives the same bits.
    """
    lifted: dict[Any, dict[Var, Any]] = {}

    def lift(atom: Any) -> Any:
        kind: Any = atom.aval
        is_scalar = isinstance(atom, Literal) and not kind.shape
        if not (floats and is_scalar and jnp.issubdtype(kind.dtype, jnp.inexact)):
            return atom
        variable = Var(kind)
        lifted.setdefault(kind.dtype, {})[variable] = atom.val
        return variable

    def rewrite(equation: Any) -> Any:
        atoms = equation.invars
        if not any(isinstance(atom, Literal) for atom in atoms):
            return equation
        # XLA turns a power such as 2.0 or 0.5 into cheaper arithmetic, if it can see the exponent.
        power = equation.primitive.name == "pow" and isinstance(atoms[1], Literal)
        stays = power and complex(2 * atoms[1].val).real.is_integer()
        return equation.replace(invars=[lift(atoms[0]), atoms[1]] if stays else [*map(lift, atoms)])

    equations, outputs = list(map(rewrite, jaxpr.eqns)), list(map(lift, jaxpr.outvars))
    scalars = [variable for pack in lifted.values() for variable in pack]
    inputs = [*jaxpr.invars[:data], *jaxpr.constvars, *scalars, *jaxpr.invars[data:]]
    names = jaxpr.debug_info.with_unknown_names()
    packs = [np.array(list(pack.values()), dtype) for dtype, pack in lifted.items()]
    return Jaxpr([], inputs, outputs, equations, jaxpr.effects, names), packs


def _detached(body: Any) -> Any:
    """A jaxpr, open or closed, with none of the user's rules and NumPy arrays."""

    def without_rules(equation: Any) -> Any:
        if equation.primitive.name not in keys.CUSTOM_CALLS:
            return equation
        params, names = equation.params, getattr(body, "jaxpr", body).debug_info
        stub = linear_util.wrap_init(_no_rule, debug_info=names.with_unknown_names())
        stubs = {k: stub for k, v in params.items() if isinstance(v, type(stub))}
        refusals = {k: _no_rule for k, v in params.items() if callable(v)}
        return equation.replace(params=params | stubs | refusals)

    if not keys.summary(body).holders:
        return body
    return interpreter.rewritten(body, _detached, without_rules, own)


def _no_rule(*_: Any) -> Any:
    raise TypeError(
        "The iterations cannot be differentiated if fun has a custom derivative. Differentiate the "
        "result of minimize instead."
    )
