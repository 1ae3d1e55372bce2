"""Minimise a smooth function inside a box, in JAX."""

from jax_sdprp.batch import minimize_batch
from jax_sdprp.interop.optax import optax_sdprp
from jax_sdprp.interop.scipy import scipy_method
from jax_sdprp.methods import SDPRP, PaperSDPRP
from jax_sdprp.result import Result, Status
from jax_sdprp.solve import minimize
from jax_sdprp.stepping import init, step

__version__ = "0.1.0"

__all__ = [
    "SDPRP",
    "PaperSDPRP",
    "Result",
    "Status",
    "init",
    "minimize",
    "minimize_batch",
    "optax_sdprp",
    "scipy_method",
    "step",
]
