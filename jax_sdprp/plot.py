"""Pictures of a solve. They need matplotlib, which is the package's `plot` extra."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import ArrayLike

from jax_sdprp.problem.variables import read_box, read_start
from jax_sdprp.result import Result

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jax_sdprp.plot needs matplotlib. Install it with `pip install matplotlib`.",
        name=error.name,
    ) from error

__all__ = ["active_set", "convergence"]

_X_LABELS = {"nit": "iteration", "nfev": "evaluations"}
_Y_LABELS = {"optimality": "optimality", "fun": "objective"}
# From Okabe and Ito's colour-blind palette: those that stand out on both black and white.
_COLOURS = {"at lower bound": "#56b4e9", "at upper bound": "#e69f00", "at a bound": "#cc79a7"}


def convergence(
    results: Result | Mapping[Any, Result],
    *,
    x: Literal["nit", "nfev"] = "nit",
    y: Literal["optimality", "fun"] = "optimality",
    ax: Axes | None = None,
) -> Axes:
    """Draw a line for each solve, from its start to a dot at its last iteration.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import minimize, plot
    >>> result = minimize(lambda x: jnp.sum(jnp.cosh(x)), [3.0, 2.0], lower=[-1, 1], history=True)
    >>> ax = plot.convergence({"default": result}, x="nfev")
    >>> print(ax.get_xlabel(), ax.get_ylabel())
    evaluations optimality

    Args:
        results: A result of `minimize(..., history=True)`, a batch of them from `vmap`, or a
            mapping from legend labels to either. The lines of a batch share a colour.
        x: Iterations ("nit") or evaluations of the objective ("nfev").
        y: The objective ("fun"), or the optimality on a log scale, where a line that reaches
            exactly zero leaves through the bottom.
        ax: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    for name, value, choices in (("x", x, _X_LABELS), ("y", y, _Y_LABELS)):
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    if isinstance(results, Mapping):
        groups = [(str(k), _curves(r, f"results[{k!r}]", x, y)) for k, r in results.items()]
    else:
        groups = [("", _curves(results, "results", x, y))]
    if not groups or not all(curves for _, curves in groups):
        raise ValueError("results is empty, or holds an empty batch: there is nothing to draw.")

    ax = _axes(ax)
    for label, curves in groups:
        opacity = max(len(curves) ** -0.25, 0.1)  # so that a crowd shows its density
        style: dict[str, Any] = {"marker": "o", "markersize": 4, "markevery": [-1]}
        (first,) = ax.plot(*curves[0], label=label, alpha=opacity, **style)
        for curve in curves[1:]:
            ax.plot(*curve, color=first.get_color(), alpha=opacity, **style)
    values = np.concatenate([values for _, curves in groups for _, values in curves])
    if y == "optimality" and np.any(np.isfinite(values) & (values > 0)):
        ax.set_yscale("log")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel=_X_LABELS[x], ylabel=_Y_LABELS[y])
    if isinstance(results, Mapping):
        ax.legend(loc="upper right")
    return ax


def _curves(result: Result, name: str, x: str, y: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """The points of each lane, without the entries that pad its history."""
    _check(result, name)
    if result.history is None:
        raise ValueError(
            f"{name} has no history. Use minimize(..., history=True), under vmap for a batch."
        )
    nit, nfev, values = map(
        np.asarray, (result.nit, result.history.nfev, getattr(result.history, y))
    )
    counts = nfev if x == "nfev" else np.broadcast_to(np.arange(nfev.shape[-1]), nfev.shape)
    return [
        (counts[lane][: nit[lane] + 1], values[lane][: nit[lane] + 1])
        for lane in np.ndindex(nit.shape)
    ]


def active_set(
    result: Result,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a 1-D or 2-D solution in grey, and in colour the variables that a bound holds.

    >>> import jax.numpy as jnp
    >>> from jax_sdprp import minimize, plot
    >>> wave = jnp.sin(jnp.linspace(0, 6, 50))
    >>> result = minimize(lambda x: jnp.sum((x - wave) ** 2), jnp.zeros(50), upper=0.5)
    >>> ax = plot.active_set(result, upper=0.5)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['solution', 'bounds', 'at upper bound']

    Args:
        result: One solve, whose `x` is a vector (drawn as a curve) or a matrix (as an image).
        lower: The solve's lower bound. With it, the variables that it holds get a colour of their
            own, and a curve gets the bound beside it.
        upper: Like `lower`.
        ax: Where to draw. By default, a new figure.

    Returns:
        The axes.
    """
    _check_drawable(result)
    packing, point = read_start(result.x)
    box = read_box(lower, upper, packing)
    x, grad, free, low, high = (
        np.asarray(jax.tree.leaves(tree)[0]) for tree in (point, result.grad, result.free, *box)
    )
    # `free` says which variables are held. The gradient, or failing that x, tells the side.
    below, above = x - low <= grad.clip(0), high - x <= (-grad).clip(0)
    below &= (grad >= 0) | ~above
    above &= ~below
    masks = (~free & below, ~free & above, ~free & ~below & ~above)
    held = {label: mask for label, mask in zip(_COLOURS, masks, strict=True) if mask.any()}

    ax = _axes(ax)
    if x.ndim == 1:
        _draw_curve(ax, x, held, [np.broadcast_to(bound, x.shape) for bound in (low, high)])
    else:
        _draw_image(ax, x, held)
    return ax


def _draw_curve(
    ax: Axes, x: np.ndarray, held: dict[str, np.ndarray], bounds: list[np.ndarray]
) -> None:
    ax.plot(x, color="0.25", label="solution")
    for i, bound in enumerate(bound for bound in bounds if np.isfinite(bound).any()):
        finite = np.where(np.isfinite(bound), bound, np.nan)
        ax.plot(finite, "--", color="0.6", zorder=1, label=None if i else "bounds")
    for label, mask in held.items():
        ax.plot(np.flatnonzero(mask), x[mask], ".", color=_COLOURS[label], label=label)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="index", ylabel="x")
    ax.legend()


def _draw_image(ax: Axes, x: np.ndarray, held: dict[str, np.ndarray]) -> None:
    ax.imshow(x, cmap="gray", interpolation="nearest")
    overlay = np.zeros((*x.shape, 4))
    for label, mask in held.items():
        overlay[mask] = to_rgba(_COLOURS[label])
    ax.imshow(overlay, interpolation="nearest")
    if held:
        patches = [Patch(color=_COLOURS[label], label=label) for label in held]
        ax.legend(handles=patches, loc="upper right", fontsize="small", framealpha=1)


def _check(result: Any, name: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"{name} must be a Result, not {type(result).__name__}.")
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)):
        raise TypeError(f"{name} is being traced. Draw it outside jit, vmap and grad.")


def _check_drawable(result: Result) -> None:
    _check(result, "result")
    if np.ndim(result.status):
        raise ValueError(
            "result is a batch. Pick one solve with jax.tree.map(lambda a: a[i], result)."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(result.x)]
    if len(shapes) != 1 or len(shapes[0]) not in (1, 2):
        raise ValueError(
            f"result.x must be one 1-D or 2-D array, but its shapes are {shapes}. "
            "For any other solution, draw the mask result.free yourself."
        )


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax
