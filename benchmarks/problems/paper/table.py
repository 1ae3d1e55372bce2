"""The results that Wang and Che (2014) report for SDPRP in their Table 2.

The printed table lists NOBNDTOR twice; `table2.csv` has it once.
"""

import csv
from pathlib import Path
from typing import NamedTuple


class Row(NamedTuple):
    """One run in the paper. It counts as solved if `optimality` is at most 1e-5."""

    n: int
    iterations: int
    evaluations: int
    fun: float
    optimality: float


def _read_table() -> dict[str, Row]:
    _header, *rows = csv.reader(Path(__file__).with_name("table2.csv").read_text().splitlines())
    return {
        name: Row(int(n), int(iterations), int(evaluations), float(fun), float(optimality))
        for name, n, iterations, evaluations, fun, optimality in rows
    }


TABLE: dict[str, Row] = _read_table()
