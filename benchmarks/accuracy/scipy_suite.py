"""SciPy's own tests of L-BFGS-B, from the installed package, with `scipy_method` in its place.

    python -m benchmarks.accuracy.scipy_suite

The exit status is 1 if a test fails for a reason that docs/migrating.md does not give.
"""

import functools
import inspect
import os
import sys
from pathlib import Path
from typing import Any

import pytest
import scipy.optimize
from scipy.optimize import OptimizeResult, _lbfgsb_py

from benchmarks.report import machine, table
from jax_sdprp import scipy_method

FOLDER = Path(scipy.optimize.__file__).parent / "tests"
FILES = (
    "test_optimize.py",
    "test_lbfgsb_hessinv.py",
    "test_lbfgsb_setulb.py",
    "test__basinhopping.py",
)
MEANT = {  # the tests that fail because of a difference that is meant
    "test_l_bfgs_b": "The iterates differ",
    "test_initial_step_scaling": "The iterates differ",
    "test_no_increase": "f may rise by rounding",
    "test_minimize_l_bfgs_maxls": "maxls is ignored",
    "test_l_bfgs_b_maxiter": "Messages differ",
    "test_minimize_invalid_bounds": "Messages differ",
    "test_all_bounds_equal": "Messages differ",
}


class Substitute:
    """A pytest plugin. It swaps the solver, and notes the outcome of each test that calls it."""

    def __init__(self) -> None:
        self.outcomes: list[tuple[str, str]] = []
        self._called = False

    def method(self, *arguments: Any, **keywords: Any) -> OptimizeResult:
        self._called = True
        return scipy_method(*arguments, **keywords)

    def pytest_configure(self) -> None:
        minimize = scipy.optimize.minimize

        @functools.wraps(minimize)
        def swapped(*arguments: Any, **keywords: Any) -> OptimizeResult:
            call = inspect.signature(minimize).bind(*arguments, **keywords).arguments
            by_default = call.get("bounds") is not None and not call.get("constraints")
            if str(call.get("method") or "l-bfgs-b" * by_default).lower() == "l-bfgs-b":
                call["method"] = self.method
            return minimize(**call)

        def for_fmin(*arguments: Any, callback: Any = None, **keywords: Any) -> OptimizeResult:
            """`fmin_l_bfgs_b` has wrapped its callback to take a result."""
            unwrapped = callback and (lambda intermediate_result: callback(intermediate_result))
            return self.method(*arguments, callback=unwrapped, **keywords)

        scipy.optimize.minimize, _lbfgsb_py._minimize_lbfgsb = swapped, for_fmin

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        """Leave out those that are for another method."""

        def method(item: pytest.Item) -> str:
            parameters = item.callspec.params if hasattr(item, "callspec") else {}
            return str(parameters.get("method", "l-bfgs-b")).lower()

        items[:] = [item for item in items if method(item) == "l-bfgs-b"]

    def pytest_runtest_setup(self) -> None:
        self._called = False

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.when == "call" and self._called:
            self.outcomes.append((report.nodeid.rpartition("::")[2], report.outcome))


def main() -> int:
    plugin = Substitute()
    options = ["-c", os.devnull, "-p", "no:cacheprovider", "-q", "--tb=line", *sys.argv[1:]]
    pytest.main([*options, *(str(FOLDER / name) for name in FILES)], [plugin])
    failed = [name for name, outcome in plugin.outcomes if outcome == "failed"]
    reasons = [MEANT.get(name.partition("[")[0], "NOT MEANT") for name in failed]
    passed = sum(outcome == "passed" for _, outcome in plugin.outcomes)
    print(machine(), table(["Failed", "Why"], zip(failed, reasons, strict=True)), sep="\n\n")
    print(f"\n{passed} of the {len(plugin.outcomes)} tests that call L-BFGS-B pass.")
    return int(not passed or "NOT MEANT" in reasons)


if __name__ == "__main__":
    sys.exit(main())
