"""Draw docs/solve.png: the three forms of SDPRP on a membrane between two obstacles.

The problem is CUTEst's OBSTCLBM (Gould, Orban and Toint, 2015), at its size in the paper's Table 2.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jax_sdprp import SDPRP, PaperSDPRP, Result, minimize, plot

SIDE = 100
BUDGET = 100  # evaluations, for the snapshots
FORMS = {"PaperSDPRP()": PaperSDPRP(), "SDPRP(memory=0)": SDPRP(memory=0), "SDPRP()": SDPRP()}


def energy(v: jax.Array) -> jax.Array:
    inner = v[1:-1, 1:-1]
    sides = jnp.stack([v[2:, 1:-1], v[:-2, 1:-1], v[1:-1, 2:], v[1:-1, :-2]])
    return jnp.sum((sides - inner) ** 2) / 4 - jnp.sum(inner) / (SIDE - 1) ** 2


def draw(path: Path) -> None:
    t = np.linspace(0, 1, SIDE)[1:-1]
    bumps = np.outer(np.sin(9.2 * t), np.sin(9.3 * t))
    lower, upper = np.pad(bumps**3, 1), np.pad(bumps**2 + 0.02, 1)

    def solve(method: SDPRP | PaperSDPRP, max_evals: int = 20_000) -> Result:
        options = {"method": method, "tol": 1e-5, "max_evals": max_evals, "history": True}
        return minimize(energy, (lower + upper) / 2, lower=lower, upper=upper, **options)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2, 1.1])
    left.suptitle(f"{SIDE**2:,} variables between two obstacles, after {BUDGET} evaluations")
    for axes, (name, method) in zip(left.subplots(1, 3), FORMS.items(), strict=True):
        plot.active_set(solve(method, BUDGET), lower=lower, upper=upper, ax=axes)
        axes.set_title(name, family="monospace", size="medium")
        axes.set_axis_off()
        legend = axes.get_legend()
        legend.remove()
    left.legend(handles=legend.legend_handles, loc="outside lower center", ncols=2, frameon=False)

    results = {name: solve(method) for name, method in FORMS.items()}
    axes = right.subplots()
    axes.set_prop_cycle(color=["0.45", "#009e73", "#cc3377"])  # not the bounds' colours
    axes.set_xscale("log")
    plot.convergence({f"{name}: {r.nfev:,}": r for name, r in results.items()}, x="nfev", ax=axes)
    axes.legend(loc="upper right", fontsize="small", frameon=False)
    axes.set_ylim(top=10)  # room for the legend
    right.suptitle("Evaluations to converge")
    figure.savefig(path, dpi=100)
    for name, result in results.items():
        print(f"{name}: f = {result.fun:.5f} in {result.nfev} evaluations. {result.message}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).resolve().parents[2] / "docs" / "solve.png"
    parser.add_argument("--output", type=Path, default=default, help="by default, docs/solve.png")
    jax.config.update("jax_enable_x64", True)
    draw(parser.parse_args().output)


if __name__ == "__main__":
    main()
