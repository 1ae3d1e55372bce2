"""Minimise a smooth function inside a box, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jax_sdprp.batch import minimize_batch
from jax_sdprp.constraints.reading import Constraint
from jax_sdprp.covariance import inverse_hessian
from jax_sdprp.interior.method import InteriorPoint
from jax_sdprp.interop.scipy import forks as _forks  # noqa: F401  (it must see every fork)
from jax_sdprp.methods.paper import PaperSDPRP
from jax_sdprp.methods.projected import SDPRP
from jax_sdprp.result import Result, Status
from jax_sdprp.solve import minimize
from jax_sdprp.stepping import init, step
from jax_sdprp.storage.files import load_state, save_state

if TYPE_CHECKING:
    from jax_sdprp.interop.optax import optax_sdprp
    from jax_sdprp.interop.scipy.method import scipy_method

__version__ = "0.3.0"

__all__ = [
    "SDPRP",
    "Constraint",
    "InteriorPoint",
    "PaperSDPRP",
    "Result",
    "Status",
    "init",
    "inverse_hessian",
    "load_state",
    "minimize",
    "minimize_batch",
    "optax_sdprp",
    "save_state",
    "scipy_method",
    "step",
]

# optax and SciPy's optimisers are slow to import, so these wait until they are asked for.
_LAZY = {"optax_sdprp": "interop.optax", "scipy_method": "interop.scipy.method"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
