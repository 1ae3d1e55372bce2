"""The one form in which every benchmark sees a problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np


class Problem(NamedTuple):
    """Minimise `objective(x)` over a vector x. The arrays are float64, and of one length."""

    name: str
    objective: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
