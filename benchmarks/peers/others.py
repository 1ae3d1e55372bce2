"""Other bounded solvers from PyPI, each timed until f reaches a target."""

import importlib.util
import multiprocessing
import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from threadpoolctl import threadpool_limits

from benchmarks.problems.problem import Problem

MAX_EVALS = 2500
MAX_DENSE = 5500  # TRB's Python interface takes no Hessian products, only entries
SETUP_SECONDS = 25  # allowed to a peer in another process, for its imports and compilation


class Timing(NamedTuple):
    """NaN if the target was not reached."""

    seconds: float = np.nan
    nfev: float = np.nan


class Finished(Exception):
    pass


class Stopwatch:
    """Sees each value of f. The clock starts at the first, so compilation does not count."""

    def __init__(self, target: float, cap: float, finish: Callable[[Timing], None]) -> None:
        self.target, self.cap, self.finish = target, cap, finish
        self.values: list[float] = []

    def __call__(self, f: Any) -> None:
        if not self.values:
            self.start = time.perf_counter()
        self.values.append(float(f))
        seconds = time.perf_counter() - self.start
        if self.values[-1] <= self.target:
            self.finish(Timing(seconds, len(self.values)))
        elif seconds > self.cap or len(self.values) >= MAX_EVALS:
            self.finish(Timing())


def _on_host(problem: Problem, watch: Stopwatch) -> Callable[..., tuple[float, np.ndarray]]:
    value_and_grad = jax.jit(jax.value_and_grad(problem.objective))

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = value_and_grad(x)
        watch(f)
        return float(f), np.asarray(g)

    return fun


def _scipy(method: str, **options: Any) -> Callable[[Problem, Stopwatch], None]:
    def solve(problem: Problem, watch: Stopwatch) -> None:
        bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
        options.update(ftol=0, gtol=0, maxfun=MAX_EVALS)
        scipy.optimize.minimize(
            _on_host(problem, watch), problem.x0, (), method, True, bounds=bounds, options=options
        )

    return solve


def _nlopt(problem: Problem, watch: Stopwatch) -> None:
    import nlopt

    fun, solver = _on_host(problem, watch), nlopt.opt(nlopt.LD_LBFGS, problem.x0.size)

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        f, gradient[:] = fun(x)
        return f

    solver.set_min_objective(objective)
    solver.set_lower_bounds(problem.lower)
    solver.set_upper_bounds(problem.upper)
    solver.set_vector_storage(10)
    try:
        solver.optimize(problem.x0)
    except (nlopt.RoundoffLimited, nlopt.runtime_error):
        return


def _slsqp_jax(problem: Problem, watch: Stopwatch) -> None:
    import slsqp_jax

    def objective(x: jax.Array) -> jax.Array:
        f = problem.objective(x)
        jax.lax.cond((x != problem.x0).any(), lambda: jax.debug.callback(watch, f), lambda: None)
        return f

    bounds, options = (
        scipy.optimize.Bounds(*problem[3:]),
        {"rtol": 1e-12, "atol": 1e-12, "max_steps": MAX_EVALS},
    )
    solution = slsqp_jax.minimize_like_scipy(
        objective, jax.numpy.asarray(problem.x0), bounds=bounds, options=options
    )
    jax.block_until_ready(solution.value)


def _trb(problem: Problem, watch: Stopwatch) -> None:
    from galahad import trb

    (n,), fun = problem.x0.shape, _on_host(problem, watch)
    if n > MAX_DENSE:
        return
    gradient, triangle = jax.jit(jax.grad(problem.objective)), np.tril_indices(n)
    hessian = jax.jit(jax.hessian(problem.objective)).lower(problem.x0).compile()
    options = trb.initialize() | {"stop_pg_absolute": 0.0, "stop_pg_relative": 0.0}
    trb.load(n, "dense", triangle[0].size, None, None, None, options)
    callbacks = (
        lambda x: fun(x)[0],
        lambda x: np.array(gradient(x)),
        lambda x: np.asarray(hessian(x))[triangle],
    )
    trb.solve(n, triangle[0].size, problem.lower, problem.upper, problem.x0.copy(), *callbacks)


# The module that each needs, the solver, and whether only another process can interrupt it.
PEERS = {
    "L-BFGS-B": ("scipy", _scipy("L-BFGS-B"), False),
    "TNC": ("scipy", _scipy("TNC", xtol=0), False),
    "NLopt": ("nlopt", _nlopt, False),
    "slsqp-jax": ("slsqp_jax", _slsqp_jax, True),
    "TRB": ("galahad", _trb, True),
}


def installed() -> list[str]:
    return [name for name, (module, *_) in PEERS.items() if importlib.util.find_spec(module)]


def run_here(name: str, problem: Problem, target: float, cap: float) -> tuple[Timing, list[float]]:
    """The timing, and every value of f."""
    timings = [Timing()]

    def finish(timing: Timing) -> None:
        timings.append(timing)
        raise Finished

    watch = Stopwatch(target, cap, finish)
    try:
        with threadpool_limits(1, "blas"):
            PEERS[name][1](problem, watch)
    except Finished:
        pass
    return timings[-1], watch.values


def run_apart(name: str, make: Callable[[], Problem], target: float, cap: float) -> Timing:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(False)
    child = context.Process(target=_child, args=(name, make, target, cap, sender))
    child.start()
    try:
        return receiver.recv() if receiver.poll(cap + SETUP_SECONDS) else Timing()
    finally:
        child.kill()
        child.join()


def _child(name: str, make: Callable[[], Problem], target: float, cap: float, sender: Any) -> None:
    def finish(timing: Timing) -> None:
        sender.send(timing)
        os._exit(0)

    jax.config.update("jax_enable_x64", True)
    PEERS[name][1](make(), Stopwatch(target, cap, finish))
    finish(Timing())
