"""Judge an answer to a constrained problem by the KKT conditions, recomputed in float64.

The multipliers come from NNLS, so no solver's own are trusted, and no listed minimum either.
"""

from collections.abc import Callable

import jax
import numpy as np
import scipy.optimize

from benchmarks.problems.constrained import Constrained

# For each precision: the violation allowed, the distance at which a limit may be active, and the
# gradient of the Lagrangian allowed. Each is relative to a size of at least 1.
TOLERANCES = {np.float64: (1e-6, 1e-5, 1e-4), np.float32: (1e-5, 1e-3, 1e-2)}
ULPS = 4  # of x. The gradient is also allowed what so many would change it by


def judge(problem: Constrained) -> Callable[[np.ndarray, type], bool]:
    """Whether an x, found in some precision, is a KKT point."""
    parts = [jax.grad(problem.objective), jax.hessian(problem.objective)]
    parts += [problem.rows, jax.jacfwd(problem.rows)]
    evaluate = jax.jit(lambda x: [part(x) for part in parts])

    def is_kkt(x: np.ndarray, dtype: type) -> bool:
        (feasible, near, stationary), x = TOLERANCES[dtype], np.asarray(x, float)
        with jax.enable_x64(True):
            g, hessian, c, jacobian = map(np.asarray, evaluate(x))
        if not all(np.isfinite(part).all() for part in (x, g, c, jacobian)):
            return False
        # Bounds are rows too. A slack is measured against what the variables contribute to it.
        normals = np.r_[jacobian, np.eye(x.size), -jacobian, -np.eye(x.size)]
        slacks = np.r_[c - problem.least, x - problem.lower, problem.most - c, problem.upper - x]
        slacks /= np.maximum(abs(normals) @ abs(x), 1)
        active, sizes = slacks <= near, np.cumsum([c.size, x.size, c.size])
        least, lower, most, upper = np.split(active, sizes)
        left = _residual(normals[active], g, np.ones(x.size, bool))
        # At a cusp, NNLS loses the difference between a row's normal and a bound's. So the rows are
        # also fitted on the free variables alone, and the bounds take what has their sign.
        other = _residual(np.r_[jacobian[least], -jacobian[most]], g, ~(lower | upper))
        other[(lower & (other > 0)) | (upper & (other < 0))] = 0
        rounding = ULPS * np.finfo(dtype).eps * np.nan_to_num(abs(hessian) @ abs(x), posinf=0)
        allowed = stationary * max(abs(g).max(), 1) + rounding.max()
        slope = min(abs(left).max(), abs(other).max())
        return bool(slacks.min() >= -feasible and slope <= allowed)

    return is_kkt


def _residual(normals: np.ndarray, g: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """g, less the non-negative sum of the normals that is nearest to it in those components."""
    columns = normals.T[fitted]
    if not columns.size:
        return g.copy()
    scale = np.maximum(abs(columns).max(axis=0), np.finfo(float).tiny)
    return g - scipy.optimize.nnls(columns / scale, g[fitted], maxiter=10_000)[0] / scale @ normals
