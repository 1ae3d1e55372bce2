"""Check an installation: solve the elastic torsion problem with each form of SDPRP."""

import argparse
import math
import platform
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version

import jax

import jax_sdprp
from jax_sdprp import SDPRP, PaperSDPRP, Status
from jax_sdprp.torsion import distance, energy

MIN_SIZE = 9  # the smallest grid with an inner point
_FORMS = {"PaperSDPRP()": PaperSDPRP(), "SDPRP(memory=0)": SDPRP(memory=0), "SDPRP()": SDPRP()}
_ROW = "{:17}{:11}{:>10}{:>8}{:>8}{:>10}{:>10}"


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m jax_sdprp", description=__doc__)
    parser.add_argument(
        "--size",
        type=int,
        default=10_000,
        help="the number of variables, rounded to a square (default: 10000, minimum -0.42726)",
    )
    size = parser.parse_args(argv).size
    if size < MIN_SIZE:
        parser.error(f"--size must be at least {MIN_SIZE}")

    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "optax"))
    print(f"jax-sdprp {jax_sdprp.__version__}, {packages}, Python {platform.python_version()}")
    print(f"Device: {jax.devices()[0]} ({jax.devices()[0].device_kind})")

    bound = distance(round(math.sqrt(size)))
    tol = 0.01 / max(bound.size, 1000)  # the gradient shrinks with the area of a grid cell
    print(f"Elastic torsion (TORSION1): {bound.size:,} variables, float64, tol = {tol:.1e}")

    def solve(bound: jax.Array, method: SDPRP | PaperSDPRP) -> jax_sdprp.Result:
        return jax_sdprp.minimize(energy, bound, lower=-bound, upper=bound, method=method, tol=tol)

    print(_ROW.format("method", "status", "fun", "nit", "nfev", "compile", "solve"))
    for name, method in _FORMS.items():
        with jax.enable_x64(True):
            start = time.perf_counter()
            program = jax.jit(solve, static_argnums=1).lower(bound, method).compile()
            compiled = time.perf_counter()
            result = jax.block_until_ready(program(bound))
            times = f"{compiled - start:.2f} s", f"{time.perf_counter() - compiled:.3f} s"
        figures = f"{float(result.fun):.6f}", int(result.nit), int(result.nfev), *times
        print(_ROW.format(name, Status(result.status).name, *figures), flush=True)
    # The last, the default, decides: on a fine grid the paper's method runs out of steps.
    print(f"{name}: {result.message}")
    return 0 if result.success else 1


if __name__ == "__main__":
    sys.exit(main())
