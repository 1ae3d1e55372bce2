"""Solvers of constrained problems behind one interface. Each is given JAX's first derivatives."""

import functools
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems.constrained import Constrained
from jax_sdprp import SDPRP, Constraint, InteriorPoint, Result, minimize

METHODS = {"default": None, "InteriorPoint()": InteriorPoint(), "SDPRP()": SDPRP()}
MAX_ITERATIONS = 1000
SLSQP_FTOL = 1e-10  # its default, 1e-6, leaves many answers short of the KKT conditions


class Answer(NamedTuple):
    x: np.ndarray
    success: bool
    nfev: int


def ours(problem: Constrained, **options: Any) -> Result:
    rows = Constraint(problem.rows, problem.least, problem.most)
    box = {"lower": problem.lower, "upper": problem.upper}
    return minimize(problem.objective, problem.x0, **box, constraints=rows, **options)


class OnHost:
    """Jitted functions for a solver in Python. `build(*data)` gives the problem."""

    def __init__(self, build: Callable[..., Constrained]) -> None:
        self.build = build
        self._both = jax.jit(lambda x, data: jax.value_and_grad(build(*data).objective)(x))
        self._rows = jax.jit(lambda x, data: build(*data).rows(x))
        self._jacobian = jax.jit(lambda x, data: jax.jacrev(build(*data).rows)(x))

        def lagrangian(x: jax.Array, y: jax.Array, weight: jax.Array, data: Any) -> jax.Array:
            return weight * build(*data).objective(x) + y @ build(*data).rows(x)

        self._hessian = jax.jit(jax.hessian(lagrangian))

    def solve(
        self, method: str, *data: Any, x0: Any = None, jacobian: Any = None, watch: Any = None
    ) -> Answer:
        """`jacobian` is a constant, sparse one. `watch(x, f)` sees each evaluation."""
        problem, data, count = self.build(*data), jax.device_put(data), 0

        def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal count
            count, (f, g) = count + 1, self._both(x, data)
            if watch:
                watch(x, float(f))
            return float(f), np.array(g, float)

        rows = scipy.optimize.NonlinearConstraint(
            lambda x: np.array(self._rows(x, data), float),
            problem.least,
            problem.most,
            lambda x: np.array(self._jacobian(x, data), float) if jacobian is None else jacobian,
        )
        rows.lagrangian = lambda x, y, weight: np.array(self._hessian(x, y, weight, data))
        x0 = np.clip(problem.x0 if x0 is None else x0, problem.lower, problem.upper)
        with warnings.catch_warnings(action="ignore"):
            x, success = HOSTED[method](fun, np.asarray(x0, float), problem, rows, jacobian)
        return Answer(x, success, count)


def _scipy(method: str, options: dict[str, Any], *inputs: Any) -> tuple[np.ndarray, bool]:
    fun, x0, problem, rows, jacobian = inputs
    if jacobian is not None:
        rows = scipy.optimize.LinearConstraint(jacobian.tocsr(), rows.lb, rows.ub)
    bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
    options = options | {"maxiter": MAX_ITERATIONS}
    try:
        result = scipy.optimize.minimize(
            fun, x0, method=method, jac=True, bounds=bounds, constraints=rows, options=options
        )
    except ValueError:  # trust-constr leaves the box, and raises this if it meets a NaN there
        return x0, False
    return result.x, bool(result.success)


def _ipopt(
    fun: Any, x0: np.ndarray, problem: Constrained, rows: Any, jacobian: Any, exact: bool = False
) -> tuple[np.ndarray, bool]:
    """With its limited-memory Hessian or the `exact` one, and otherwise its defaults."""
    import cyipopt

    at = functools.lru_cache(1)(lambda bits: fun(np.frombuffer(bits)))
    calls = {
        "objective": lambda x: at(x.tobytes())[0],
        "gradient": lambda x: at(x.tobytes())[1],
        "constraints": rows.fun,
        "jacobian": rows.jac,
    }
    if jacobian is not None:
        calls |= {"jacobian": lambda x: jacobian.data, "jacobianstructure": lambda: jacobian.coords}
    if exact:  # it is told which entries are not zero, at a random point
        rng = np.random.default_rng(0)
        point, y = x0 + 1e-3 * rng.random(x0.size), rng.random(problem.least.size)
        first, second = map(np.nonzero, (rows.jac(point), np.tril(rows.lagrangian(point, y, 1.0))))
        calls |= {
            "jacobian": lambda x: rows.jac(x)[first],
            "jacobianstructure": lambda: first,
            "hessian": lambda x, y, weight: rows.lagrangian(x, y, weight)[second],
            "hessianstructure": lambda: second,
        }
    limits = problem.lower, problem.upper, problem.least, problem.most
    solver = cyipopt.Problem(x0.size, problem.least.size, type("Calls", (), calls), *limits)
    for option in (("print_level", 0), ("sb", "yes"), ("max_iter", MAX_ITERATIONS)):
        solver.add_option(*option)
    x, info = solver.solve(x0)
    return x, info["status"] in (0, 1)


HOSTED = {
    "SLSQP": functools.partial(_scipy, "SLSQP", {"ftol": SLSQP_FTOL}),
    "trust-constr": functools.partial(_scipy, "trust-constr", {}),
    "IPOPT": _ipopt,
    "IPOPT, exact Hessian": functools.partial(_ipopt, exact=True),
}


def qpax(hessian: np.ndarray, matrix: np.ndarray, least: np.ndarray, most: np.ndarray) -> Any:
    """From a QP's linear term to its x and its success, in float32. The rows have upper limits."""
    import qpax as peer

    equal = least == most
    arrays = [np.float32(a) for a in (matrix[equal], most[equal], matrix[~equal], most[~equal])]

    def solve(linear: jax.Array) -> tuple[jax.Array, jax.Array]:
        options = {"backend": "i", "solver_tol": 1e-4}  # its default one fails here in float32
        x, *_, converged, _ = peer.solve_qp(np.float32(hessian), linear, *arrays, **options)
        return x, converged > 0

    return solve


def slsqp_jax(problem: Constrained) -> Callable[[], Answer]:
    """Compiled whole, as ours is. Its steps stand for its evaluations, which it does not count."""
    import optimistix
    import slsqp_jax as peer

    equal, sides = problem.least == problem.most, (problem.least, problem.most)
    below, above = (np.flatnonzero(np.isfinite(side) & ~equal) for side in sides)

    def inequalities(x: jax.Array, _: None) -> jax.Array:
        c = problem.rows(x)
        return jnp.concatenate([(c - problem.least)[below], (problem.most - c)[above]])

    solver = peer.SLSQP(
        eq_constraint_fn=(lambda x, _: (problem.rows(x) - problem.least)[equal])
        if equal.any()
        else None,
        ineq_constraint_fn=inequalities if below.size + above.size else None,
        n_eq_constraints=int(equal.sum()),
        n_ineq_constraints=below.size + above.size,
        bounds=jnp.stack([problem.lower, problem.upper], axis=1),
        config=peer.SLSQPConfig(tolerance=peer.ToleranceConfig(max_steps=MAX_ITERATIONS)),
    )

    @jax.jit
    def solve(x0: jax.Array) -> Answer:
        options = {"has_aux": True, "max_steps": MAX_ITERATIONS, "throw": False}
        found = optimistix.minimise(
            lambda x, _: (problem.objective(x), None), solver, x0, **options
        )
        return Answer(
            found.value, found.result == optimistix.RESULTS.successful, found.stats["num_steps"]
        )

    return lambda: jax.device_get(solve(np.clip(problem.x0, problem.lower, problem.upper)))


def installed() -> list[str]:
    modules = {
        "SLSQP": "scipy",
        "trust-constr": "scipy",
        "IPOPT": "cyipopt",
        "slsqp-jax": "slsqp_jax",
    }
    return [name for name, module in modules.items() if importlib.util.find_spec(module)]
