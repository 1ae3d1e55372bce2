"""Check an installation: solve the elastic torsion problem, and print the result and the times."""

import argparse
import math
import platform
import sys
import time
from collections.abc import Sequence
from importlib.metadata import version

import jax

import jax_sdprp
from jax_sdprp.torsion import distance, energy

MIN_SIZE = 9  # the smallest grid with an inner point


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

    def solve(bound: jax.Array) -> jax_sdprp.Result:
        return jax_sdprp.minimize(energy, bound, lower=-bound, upper=bound, tol=tol)

    with jax.enable_x64(True):
        start = time.perf_counter()
        program = jax.jit(solve).lower(bound).compile()
        compiled = time.perf_counter()
        result = jax.block_until_ready(program(bound))
        solved = time.perf_counter()
    print(result, result.message, sep="\n")
    print(f"Compiled in {compiled - start:.2f} s, solved in {solved - compiled:.3f} s")
    return 0 if result.success else 1


if __name__ == "__main__":
    sys.exit(main())
