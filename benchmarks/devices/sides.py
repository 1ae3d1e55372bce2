"""The two sides that the check of a GPU compares: the device, and the CPU."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from benchmarks.devices import imitation

T = TypeVar("T")


class Row(NamedTuple):
    """One line of the report."""

    cells: list[Any]
    sound: bool


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def on_device() -> contextlib.AbstractContextManager[Any]:
    """JAX's default device, or if that is a CPU, the imitation of a GPU."""
    return contextlib.nullcontext() if has_accelerator() else imitation.gpu()


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    return jax.default_device("cpu")


def on_both(function: Callable[[], T]) -> tuple[T, T]:
    """What it gives on the device, and on the CPU, as NumPy arrays."""
    with on_device():
        found = jax.device_get(function())
    with on_cpu():
        return found, jax.device_get(function())
