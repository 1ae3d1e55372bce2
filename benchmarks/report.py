"""Tables, files and averages."""

import csv
import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy


def geometric_mean(ratios: Iterable[float]) -> float:
    ratios = list(ratios)
    return float(np.exp(np.mean(np.log(ratios)))) if ratios else float("nan")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, aligned for the terminal."""

    def text(cell: Any) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "" if np.isnan(cell) else f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"

    cells = [list(header), *([text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def write_csv(path: Path, rows: Sequence[Any]) -> None:
    """Write named tuples of one kind."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([rows[0]._fields, *rows])


def machine() -> str:
    return (
        f"Python {platform.python_version()}, jax {jax.__version__}, SciPy {scipy.__version__}, "
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores"
    )
