"""Each solver behind one interface, timed alike and judged alike."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from benchmarks.problems.problem import Problem
from jax_sdprp import SDPRP, PaperSDPRP, Status, minimize

TOL = 1e-5
MAX_STEPS = 10_000
MAX_EVALS = 20_000
TIMING_BUDGET = 0.25  # seconds of repeats; the best is reported
MAX_REPEATS = 50
JAXOPT_SECONDS = 3.0  # about as long as one jaxopt solve may take
JAXOPT_GUESS = 2e-6  # seconds that a step of it might take, for each variable


class Run(NamedTuple):
    x: np.ndarray
    claimed: bool  # whether the solver says that it succeeded
    status: str
    nit: int
    nfev: int
    compile_seconds: float  # of CPU time, which a busy machine changes less
    seconds: float


Solver = Callable[[Problem], Run]


def best_time(function: Callable[[], Any], budget: float = TIMING_BUDGET) -> tuple[float, Any]:
    """The best time of as many calls as fit the budget, and the last output."""
    times: list[float] = []
    while not times or (sum(times) < budget and len(times) < MAX_REPEATS):
        start = time.perf_counter()
        output = function()
        times.append(time.perf_counter() - start)
    return min(times), output


def compiled(function: Callable[..., Any], *arrays: Any) -> tuple[float, Callable[[], Any]]:
    """CPU seconds to trace and compile, and a call on these arrays that waits for its result."""
    arrays = jax.device_put(arrays)
    start = time.process_time()
    executable = jax.jit(function).lower(*arrays).compile()

    def call() -> Any:
        output = executable(*arrays)
        jax.tree.leaves(output)[0].block_until_ready()  # one program: its outputs arrive together
        return output

    return time.process_time() - start, call


def optimality(gradient: Any, x: Any, lower: Any, upper: Any) -> np.ndarray:
    """The size of the projected gradient, over the last axis; infinite outside the box."""
    size = np.abs(np.clip(-np.asarray(gradient), lower - x, upper - x)).max(axis=-1)
    return np.where(((lower <= x) & (x <= upper)).all(axis=-1), size, np.inf)


def ours(method: SDPRP | PaperSDPRP, tol: float | None = TOL) -> Solver:
    def solve(problem: Problem) -> Run:
        def program(x0: jax.Array, lower: jax.Array, upper: jax.Array) -> Any:
            return minimize(problem.objective, x0, lower=lower, upper=upper, method=method, tol=tol)

        compile_seconds, call = compiled(program, problem.x0, problem.lower, problem.upper)
        seconds, r = best_time(call)
        figures = Status(int(r.status)).name, int(r.nit), int(r.nfev)
        return Run(np.asarray(r.x), bool(r.success), *figures, compile_seconds, seconds)

    return solve


def lbfgsb(value_and_grad: Callable[..., Any], x0: Any, lower: Any, upper: Any, *args: Any) -> Any:
    """SciPy's L-BFGS-B on a jitted objective, stopping on the projected gradient alone."""

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = value_and_grad(x, *args)
        return float(value), np.asarray(gradient)

    options = {"ftol": 0, "gtol": TOL, "maxiter": MAX_STEPS, "maxfun": MAX_EVALS}
    bounds = scipy.optimize.Bounds(lower, upper)
    return scipy.optimize.minimize(
        fun, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )


def scipy_solver(problem: Problem) -> Run:
    from threadpoolctl import threadpool_limits

    value_and_grad = jax.jit(jax.value_and_grad(problem.objective))
    start = time.process_time()
    jax.block_until_ready(value_and_grad(problem.x0))
    compile_seconds = time.process_time() - start
    with threadpool_limits(1):
        seconds, r = best_time(lambda: lbfgsb(value_and_grad, *problem[2:]))
    return Run(r.x, bool(r.success), str(r.status), r.nit, r.nfev, compile_seconds, seconds)


def jaxopt_run(
    objective: Callable[..., Any], cap: float, x0: Any, lower: Any, upper: Any, *data: Any
) -> tuple[float, float, Any]:
    """Compile time, run time and output of jaxopt's LBFGSB, given about `cap` seconds.

    With a matrix of starts, it runs under vmap, over those and the data.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    def attempt(steps: float) -> tuple[float, float, Any]:
        solver = jaxopt.LBFGSB(objective, tol=TOL, maxiter=int(steps), implicit_diff=False)

        def program(x0: Any, lower: Any, upper: Any, *data: Any) -> Any:
            return solver.run(jnp.clip(x0, lower, upper), (lower, upper), *data)

        if x0.ndim == 2:
            program = jax.vmap(program, (0, None, None, *[0] * len(data)))
        compile_seconds, call = compiled(program, x0, lower, upper, *data)
        return compile_seconds, *best_time(call)

    # It has no time limit, so the cap becomes a step limit: first a low guess, then a measured one.
    steps = int(np.clip(cap / (JAXOPT_GUESS * x0.size), 2, MAX_STEPS))
    compile_seconds, seconds, output = attempt(steps)
    if np.max(output.state.iter_num) == steps < MAX_STEPS and seconds < cap / 2:
        _, seconds, output = attempt(min(steps * cap / seconds, MAX_STEPS))
    return compile_seconds, seconds, output


def jaxopt_solver(problem: Problem) -> Run:
    compile_seconds, seconds, (x, state) = jaxopt_run(
        problem.objective, JAXOPT_SECONDS, *problem[2:]
    )
    counts = int(state.iter_num), int(state.num_fun_eval)
    return Run(np.asarray(x), bool(state.error <= TOL), "", *counts, compile_seconds, seconds)


SOLVERS: dict[str, Solver] = {
    "scipy": scipy_solver,
    "jaxopt": jaxopt_solver,
    "default": ours(SDPRP()),
    "tol=None": ours(SDPRP(), None),
    "memory=0": ours(SDPRP(memory=0)),
    "memory=10": ours(SDPRP(memory=10)),
    "paper": ours(PaperSDPRP()),
}
