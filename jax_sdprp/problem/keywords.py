"""What to write in place of a keyword that another solver, or another of our functions, takes."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

BOUNDS = (
    "For SciPy's Bounds, write lower=bounds.lb, upper=bounds.ub. For (low, high) pairs, write "
    "lower=[low for low, _ in bounds], upper=[high for _, high in bounds]."
)
_ONLY_MINIMIZE = "Only minimize does. For a batch, map minimize over it with jax.vmap."
_INSTEAD = {
    "bounds": BOUNDS,
    "jac": "JAX finds the gradient. If fun returns (value, gradient), write value_and_grad=True.",
    "options": "Write max_steps for maxiter, max_evals for maxfun, and tol for gtol.",
    "maxiter": "Write max_steps.",
    **dict.fromkeys(
        ["constraints", "multipliers", "history", "callback", "progress"], _ONLY_MINIMIZE
    ),
}


def explains_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, with an error that says what to write for a known keyword that it lacks."""
    lacking = _INSTEAD.keys() - inspect.signature(function).parameters.keys()

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        for name in keywords:
            if name in lacking:
                raise TypeError(f"{function.__name__} takes no {name}. {_INSTEAD[name]}")
        return function(*args, **keywords)

    return checked
