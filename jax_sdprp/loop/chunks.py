"""The host's loop. A program cannot be interrupted, so a call from Python runs in chunks of about
a second, and Ctrl-C is heard between them.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

SECONDS = 1.0  # no shorter: each chunk maps its working memory anew, at the cost of about a pass
GROWTH = 64  # a chunk is at most this many times the last, whose speed may not have been typical
MAX_BUDGET = 2**20  # leaves int32 counters room to add

# From a carry and a budget of work, in any unit: the next carry, and whether work is left.
Chunk = Callable[[Any, np.int32], tuple[Any, Any]]


def run(chunk: Chunk, carry: Any, interrupted: threading.Event | None = None) -> Any:
    """The carry when no work is left, or when another thread has been `interrupted`."""
    budget, going = 1.0, True
    while going and not (interrupted and interrupted.is_set()):
        began = time.perf_counter()
        try:
            carry, going = chunk(carry, np.int32(budget))
            going = bool(np.asarray(going))  # this waits for the program
        except jax.errors.JaxRuntimeError as error:  # Ctrl-C may be heard inside a host callback
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise
        growth = min(SECONDS / max(time.perf_counter() - began, 1e-9), GROWTH)
        if _spans_processes(carry):  # their clocks differ, and they must pause at the same passes
            growth = GROWTH
        budget = min(max(budget * growth, 1), MAX_BUDGET)
    return carry


def _spans_processes(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree) if jax.process_count() > 1 else []
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)
