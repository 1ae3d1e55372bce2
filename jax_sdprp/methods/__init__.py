"""The methods, and their parts."""

from collections.abc import Callable

from jax_sdprp.methods.base import Method
from jax_sdprp.methods.conjugate import Conjugate
from jax_sdprp.methods.memory import LimitedMemory
from jax_sdprp.methods.paper import Backtracking, PaperSDPRP
from jax_sdprp.methods.projected import SDPRP, Projected, pairs
from jax_sdprp.vector import Vector


def build(
    choice: SDPRP | PaperSDPRP,
    size: int,
    eps: float,
    precondition: Callable[[Vector], Vector] | None = None,
) -> Method:
    """The method that the user's choice stands for, on `size` variables at precision `eps`."""
    if isinstance(choice, PaperSDPRP):
        return Backtracking(choice)
    count = pairs(choice.memory, size)
    return Projected(LimitedMemory(count, precondition) if count else Conjugate(precondition), eps)
