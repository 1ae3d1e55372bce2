"""Each solver behind one interface, timed alike and judged alike."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.problem import Problem
from jax_sdprp import SDPRP, PaperSDPRP, Status, minimize

TOL = 1e-5
MAX_STEPS = 10_000
MAX_EVALS = 20_000
TIMING_BUDGET = 0.25  # seconds of repeats; the best is reported
MAX_REPEATS = 50
JAXOPT_SECONDS = 5.0  # about as long as one jaxopt solve may take


class Run(NamedTuple):
    x: np.ndarray
    claimed: bool  # whether the solver says that it succeeded
    status: str
    nit: int
    nfev: int
    compile_seconds: float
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
    """Seconds to trace and compile, and a call on these arrays that waits for its result."""
    arrays = jax.device_put(arrays)
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arrays).compile()

    def call() -> Any:
        output = executable(*arrays)
        jax.tree.leaves(output)[0].block_until_ready()  # one program: its outputs arrive together
        return output

    return time.perf_counter() - start, call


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
    value_and_grad = jax.jit(jax.value_and_grad(problem.objective))
    compile_seconds, _ = best_time(lambda: jax.block_until_ready(value_and_grad(problem.x0)), 0)
    with threadpool_limits(1):
        seconds, r = best_time(lambda: lbfgsb(value_and_grad, *problem[2:]))
    return Run(r.x, bool(r.success), str(r.status), r.nit, r.nfev, compile_seconds, seconds)


def jaxopt_program(objective: Callable[..., Any]) -> Callable[..., Any]:
    """jaxopt's LBFGSB as `(steps, x0, lower, upper, *args) -> (x, state)`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    def program(steps: jax.Array, x0: Any, lower: Any, upper: Any, *args: Any) -> Any:
        # `run` has a static limit, so its loop is written out to let the time be capped.
        solver = jaxopt.LBFGSB(objective, tol=TOL, implicit_diff=False)
        x0, bounds = jnp.clip(x0, lower, upper), (lower, upper)
        return jax.lax.while_loop(
            lambda now: (now.state.error > TOL) & (now.state.iter_num < steps),
            lambda now: solver.update(*now, bounds, *args),
            jaxopt.OptStep(x0, solver.init_state(x0, bounds, *args)),
        )

    return program


def capped(program: Callable[..., Any], cap: float, *arrays: Any) -> tuple[float, float, Any]:
    """Compile time, run time and output of a jaxopt program, given about `cap` seconds."""
    arrays = jax.device_put(arrays)
    start = time.perf_counter()
    executable = jax.jit(program).lower(1, *arrays).compile()
    compile_seconds, steps = time.perf_counter() - start, 2
    while True:
        seconds, output = best_time(lambda n=steps: jax.block_until_ready(executable(n, *arrays)))
        ended = np.max(output.state.iter_num) < steps
        if ended or steps >= MAX_STEPS or seconds > cap / 2:
            return compile_seconds, seconds, output
        steps = min(int(steps * min(cap / seconds, 100)), MAX_STEPS)


def jaxopt_solver(problem: Problem) -> Run:
    program = jaxopt_program(problem.objective)
    compile_seconds, seconds, (x, state) = capped(program, JAXOPT_SECONDS, *problem[2:])
    counts = int(state.iter_num), int(state.num_fun_eval)
    return Run(np.asarray(x), bool(state.error <= TOL), "", *counts, compile_seconds, seconds)


SOLVERS: dict[str, Solver] = {
    "scipy": scipy_solver,
    "jaxopt": jaxopt_solver,
    "default": ours(SDPRP()),
    "memory=0": ours(SDPRP(memory=0)),
    "memory=10": ours(SDPRP(memory=10)),
    "paper": ours(PaperSDPRP()),
}
