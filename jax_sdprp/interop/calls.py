"""Calls of a SciPy user's `fun` and `jac` on the host: counted, limited and checked."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_sdprp.interop.arguments import Options
from jax_sdprp.problem.settings import check_callable


class ExhaustedError(Exception):
    """The calls that were asked for would exceed `maxfun`."""


class Calls:
    """The user's functions. Each call gets its own copy of x, to keep or to overwrite."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], options: Options) -> None:
        check_callable(fun, "fun")
        # For jac=True, SciPy wraps fun in a cache that JAX cannot trace, and jac is its method.
        if type(fun).__name__ == "MemoizeJac" and jac == fun.derivative:
            fun, jac = fun.fun, True
        self.fun, self.args = fun, args
        self.jac = jac if callable(jac) else None
        self.paired = jac is True
        self.has_gradient = self.paired or callable(jac)
        self.nfev = self.njev = 0
        self._maxfun, self._workers = options.maxfun, options.workers
        self._copy: Callable[[np.ndarray], Any] = np.array

    def first(self, x: np.ndarray) -> tuple[Any, Any]:
        """Like `output`, but it learns whether `fun` needs x as a JAX array."""
        try:
            return self.output(x)
        except (AttributeError, jax.errors.TracerArrayConversionError) as error:
            # A NumPy array has no `.at`, and cannot be indexed inside a JAX loop.
            if isinstance(error, AttributeError) and error.name != "at":
                raise
        self._copy = jnp.array
        return self.output(x)

    def output(self, x: np.ndarray) -> tuple[Any, Any]:
        """The value as `fun` returned it, and the gradient if that came with it."""
        self._reserve(1)
        output = self.fun(self._copy(x), *self.args)
        self.nfev += 1
        if not self.paired:
            return output, None
        try:
            return output[0], output[1]
        except (TypeError, IndexError):
            raise TypeError(
                f"With jac=True, fun must return (value, gradient), not {output!r:.60}."
            ) from None

    def gradient(self, x: np.ndarray, paired: Any) -> np.ndarray:
        """The user's gradient. `paired` is the second part of `output(x)`."""
        g = np.asarray(paired if self.jac is None else self.jac(self._copy(x), *self.args))
        self.njev += 1
        if g.size != x.size or g.dtype.kind not in "biuf":
            raise ValueError(
                f"The gradient from {'fun' if self.paired else 'jac'} must hold {x.size} real "
                f"numbers, like x0, but it has shape {g.shape} and dtype {g.dtype}."
            )
        return g.ravel()

    def values(self, points: Iterable[np.ndarray], count: int) -> np.ndarray:
        """`fun` at all of `count` points, or at none."""
        self._reserve(count)
        self.nfev += count
        value = functools.partial(_value, self.fun, self.args)
        if self._workers is None:
            return np.array([value(self._copy(x)) for x in points])
        return np.array(list(self._workers(value, [self._copy(x) for x in points])))

    def _reserve(self, count: int) -> None:
        if self.nfev + count > self._maxfun:
            raise ExhaustedError


def _value(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> float:
    return to_float(fun(x, *args))


def to_float(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    try:
        return float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise ValueError(
            f"fun must return a real scalar, not {value!r:.60}. If it also returns its gradient, "
            "pass jac=True."
        ) from None


def precision_of(value: Any) -> np.dtype:
    """The floating-point type whose rounding a value of `fun` carries."""
    return np.dtype(np.float32 if np.asarray(value).dtype == np.float32 else np.float64)
