"""Random and corrupted problems, in far greater number than the tests take."""

import argparse
import itertools
import sys

import jax
import numpy as np

from benchmarks.accuracy.corruption import broken_promises
from benchmarks.report import table
from jax_sdprp import SDPRP, PaperSDPRP


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.accuracy.promises", description=__doc__
    )
    parser.add_argument("--problems", type=int, default=10_000)
    seeds = range(parser.parse_args().problems)
    methods = {"default": SDPRP(), "memory=0": SDPRP(0), "paper": PaperSDPRP()}

    cases = list(itertools.product(methods, (np.float32, np.float64), (None, 1e-3)))
    rows, failed = [], False
    for number, (name, dtype, tol) in enumerate(cases):
        jax.config.update("jax_enable_x64", dtype is np.float64)  # callbacks' threads see this too
        broken, result = broken_promises(seeds, methods[name], dtype, tol, watch=False)
        # Watching every evaluation is slow, so the cases share the problems out for that.
        share = seeds[number :: len(cases)]
        broken |= broken_promises(share, methods[name], dtype, tol, watch=True)[0]
        jax.clear_caches()
        failed |= bool(broken)
        rows.append([name, dtype.__name__, tol, result.success.sum(), broken or "none"])
    print(table(["Method", "dtype", "tol", "Successes", "Broken promises"], rows))
    sys.exit(failed)


if __name__ == "__main__":
    main()
