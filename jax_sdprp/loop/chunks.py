"""A program cannot be interrupted. So a call from Python runs in chunks of about a second, and
Ctrl-C is heard between them.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import jax

SECONDS = 1.0  # no shorter: each chunk maps its working memory anew, at the cost of about a pass
GROWTH = 64  # a chunk is at most this many times the last, whose speed may not have been typical
MAX_BUDGET = 2**20  # leaves int32 counters room to add


class Pace:
    """How much work to give the next chunk, in any unit."""

    def __init__(self) -> None:
        self.budget = 1

    @contextlib.contextmanager
    def chunk(self) -> Iterator[None]:
        """Time what runs inside, which must wait for its program."""
        began = time.perf_counter()
        try:
            yield
        except jax.errors.JaxRuntimeError as error:  # Ctrl-C may be heard inside a host callback
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise
        self._seconds = max(time.perf_counter() - began, 1e-9)

    def adapt(self, carry: Any) -> None:
        """After a chunk that has used its whole budget, and has left this carry."""
        growth = min(SECONDS / self._seconds, GROWTH)
        if _spans_processes(carry):  # their clocks differ, and they must pause at the same passes
            growth = GROWTH
        self.budget = int(min(max(self.budget * growth, 1), MAX_BUDGET))


def _spans_processes(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree) if jax.process_count() > 1 else []
    return any(isinstance(leaf, jax.Array) and not leaf.is_fully_addressable for leaf in leaves)
