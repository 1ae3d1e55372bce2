"""Dolan–Moré performance profiles."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers.comparison import LARGE, Row, by_solver

LABELS = {
    "scipy": "SciPy's L-BFGS-B",
    "default": "jax-sdprp, tol=1e-5",
    "tol=None": "jax-sdprp",
    "memory=0": "jax-sdprp, memory=0",
    "memory=10": "jax-sdprp, memory=10",
    "paper": "jax-sdprp, PaperSDPRP",
}


def draw(rows: Sequence[Row], path: Path) -> None:
    """For each factor, the share of problems that a solver solves within it of the best."""
    panels = {
        f"Warm time, n < {LARGE}": ("seconds", [row for row in rows if row.n < LARGE]),
        f"Warm time, n ≥ {LARGE}": ("seconds", [row for row in rows if row.n >= LARGE]),
        "With compilation's CPU time, all sizes": ("cold_seconds", rows),
        "Evaluations, all sizes": ("nfev", rows),
    }
    figure = Figure(figsize=(10, 7), layout="constrained")
    all_axes = figure.subplots(2, 2, sharey=True).ravel()
    for axes, (title, (measure, chosen)) in zip(all_axes, panels.items(), strict=True):
        axes.set(title=title, xscale="log", xlabel="factor over the best solver", ylim=(0, 1.02))
        axes.grid(alpha=0.3)
        costs = {
            name: np.array([getattr(r, measure) if r.solved else np.inf for r in results.values()])
            for name, results in by_solver(chosen).items()
        }
        factors = np.geomspace(1, 1000, 400)
        for name, cost in costs.items():
            within = np.isfinite(cost) & (cost <= factors[:, None] * np.min([*costs.values()], 0))
            axes.step(factors, within.mean(axis=1), where="post", label=LABELS.get(name, name))
    for axes in all_axes[::2]:
        axes.set_ylabel("share of problems solved")
    all_axes[-1].legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
