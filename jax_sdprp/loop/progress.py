"""The progress bar of `progress=True`."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# Compiled code has no clock, so reports are spaced by work: after another quarter of the
# iterations so far, but at least once for this many variable-iterations.
WORK_PER_REPORT = 10_000_000


def next_report(nit: Array, size: int) -> Array:
    """The iteration at which the bar next hears from the solve."""
    return nit + 1 + jnp.minimum(nit // 4, WORK_PER_REPORT // max(size, 1))


class Bar:
    """Opens at the first report of each solve, and closes at its last."""

    def __init__(self) -> None:
        self._bar: Any = None

    def update(
        self,
        first: np.ndarray,
        done: np.ndarray,
        nit: np.ndarray,
        f: np.ndarray,
        optimality: np.ndarray,
    ) -> None:
        """Show one solve's figures, or the worst of a batch's."""
        if self._bar is not None and first.all():  # the last solve was interrupted
            self._close()
        if self._bar is None:
            with warnings.catch_warnings():  # without ipywidgets, a notebook gets the text bar
                warnings.filterwarnings("ignore", "IProgress not found")
                from tqdm.auto import tqdm
            self._bar = tqdm(desc="minimize", unit="it")
        worst_f, worst_optimality = (np.fmax.reduce(v, axis=None) for v in (f, optimality))
        text = f"f={worst_f:.7g}, optimality={worst_optimality:.2e}"
        if done.ndim:
            text = f"{done.sum()} of {done.size} done, worst {text}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(nit.max()) - self._bar.n)
        if done.all():
            self._close()

    def _close(self) -> None:
        self._bar.close()
        self._bar = None
