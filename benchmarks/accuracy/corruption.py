"""Random problems, some corrupted, and the promises that must survive them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.random_qps import known_qp, lane, stack
from jax_sdprp import SDPRP, Status, minimize

SIZE = 6
POISONS = (np.nan, np.inf, -np.inf)


def random_problem(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    (hessian, linear), lower, upper, _ = known_qp(rng, SIZE, 10 ** rng.uniform(0, 4), seed % 2)
    return {
        "x0": rng.standard_normal(SIZE) * 10 ** rng.uniform(-1, 3),
        "lower": lower,
        "upper": np.where(np.isfinite(lower) & (rng.random(SIZE) < 0.05), lower, upper),
        "max_steps": rng.choice([0, 3, 20, 300, 300, 300]),
        "max_evals": rng.choice([1, 7, 40, 900, 900, 900]),
        "data": {
            "hessian": hessian - (rng.random() < 0.15) * 3 * np.eye(SIZE),  # may be unbounded
            "linear": linear,
            "ripple": rng.choice([0, 0, 2.0]),
            "scale": 10 ** rng.choice([-3.0, 0, 0, 6]),
            "shift": rng.choice([0, 0, 1e6, -1e6]),
            "poison": rng.choice(POISONS),
            "bad_values": rng.choice([0, 0.05]),
            "bad_gradients": rng.choice([0, 0.05]),
        },
    }


def objective(x: jax.Array, data: dict[str, Any]) -> Any:
    """((f, x), g), corrupted at a fraction of the points, chosen by the bits of x."""
    curved = jnp.sum(data["hessian"] * x[None], axis=1)
    f = jnp.sum(x * (curved / 2 - data["linear"]) + data["ripple"] * jnp.sin(3 * x))
    g = curved - data["linear"] + 3 * data["ripple"] * jnp.cos(3 * x)
    f, g = data["scale"] * f + data["shift"], data["scale"] * g

    bits = jax.lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}").astype(jnp.uint32)
    hashed = jnp.sum(bits * jnp.uint32(2654435761), dtype=jnp.uint32)
    draw = (hashed >> 16).astype(x.dtype) / 2**16
    f = jnp.where(draw < data["bad_values"], data["poison"], f)
    component = jnp.arange(SIZE, dtype=jnp.uint32) == hashed % SIZE
    return (f, x), jnp.where((1 - draw < data["bad_gradients"]) & component, data["poison"], g)


def broken_promises(
    seeds: Any, method: Any, dtype: Any, tol: float | None, watch: bool
) -> tuple[dict[str, list[int]], Any]:
    """The seeds that break each promise, and the results.

    `watch` checks every evaluated point on the host, which also puts the lanes in lockstep.
    """
    problems = jax.tree.map(
        lambda a: a.astype(dtype if a.dtype.kind == "f" else np.int32),
        stack([random_problem(seed) for seed in seeds]),
    )
    outside = set()

    def note(*arrays: jax.Array) -> np.ndarray:
        seed, x, lower, upper = map(np.asarray, arrays)  # JAX operations here can deadlock
        inside = ((lower <= x) & (x <= upper) & np.isfinite(x)).all(axis=-1)
        outside.update(seed[~inside].tolist())
        return np.zeros(inside.shape, dtype)

    def solve(seed: jax.Array, problem: dict[str, Any]) -> Any:
        def fun(x: jax.Array, data: dict[str, Any]) -> Any:
            (f, aux), g = objective(x, data)
            if watch:
                zero = jax.ShapeDtypeStruct((), dtype)
                box = problem["lower"], problem["upper"]
                f += jax.pure_callback(note, zero, seed, x, *box, vmap_method="broadcast_all")
            return (f, aux), g

        options = {name: problem[name] for name in problem.keys() - {"data"}}
        flags = {"has_aux": True, "value_and_grad": True}
        return minimize(fun, args=(problem["data"],), method=method, tol=tol, **flags, **options)

    solve_all = jax.jit(jax.vmap(solve))
    seeds = np.asarray(seeds, np.int32)
    result = jax.tree.map(np.asarray, solve_all(seeds, problems))
    # Every other lane gets new neighbours. It keeps its place, on which SIMD rounding can depend.
    kept_lane = np.arange(len(seeds)) % 2 == 0
    order = np.where(kept_lane, np.arange(len(seeds)), np.arange(len(seeds))[::-1] // 2 * 2)
    among_others = np.asarray(solve_all(*lane((seeds, problems), order)).x)

    lower, upper, data = problems["lower"], problems["upper"], problems["data"]
    start = np.clip(problems["x0"], lower, upper)
    (f, _), g = jax.tree.map(np.asarray, jax.vmap(objective)(result.x, data))
    (f0, _), g0 = jax.tree.map(np.asarray, jax.vmap(objective)(start, data))
    bad_start = ~(np.isfinite(f0) & np.isfinite(g0).all(axis=1))

    # By default, a start on a bound where the objective is not finite may move inside.
    on_bound = ((start == lower) | (start == upper)).any(axis=1) & (tol is None)
    not_finite = result.status == Status.NOT_FINITE

    # By default, SDPRP needs more than a small gradient if a limit or a stall ends it.
    ended_early = np.isin(result.status, [Status.MAX_STEPS, Status.MAX_EVALS, Status.STALLED])
    unsettled = ended_early & (tol is None and isinstance(method, SDPRP))

    with np.errstate(all="ignore"):
        # Rounding is measured against the sizes of the terms, which may cancel.
        eps, x = np.finfo(dtype).eps, np.abs(result.x).astype(float)
        terms = np.einsum("bij,bj->bi", np.abs(data["hessian"]), x) + np.abs(data["linear"])
        g_error = 8 * eps * data["scale"][:, None] * (terms + 9 * data["ripple"][:, None] * (1 + x))
        f_error = (g_error * (1 + x)).sum(axis=1) + 2 * eps * np.abs(data["shift"])
        projected = np.abs(np.clip(-result.grad, lower - result.x, upper - result.x))
        met = projected.max(axis=1) <= dtype(tol or 1e-5)
        at_noise = (projected <= np.maximum(1e-5, 16 * g_error)).all(axis=1) & (tol is None)
        kept = {
            "evaluated inside the box": ~np.isin(seeds, list(outside)),
            "ends inside the box": ((lower <= result.x) & (result.x <= upper)).all(axis=1),
            "ends at a finite point": np.isfinite(result.x).all(axis=1),
            "fun belongs to x": not_finite | (np.abs(result.fun - f) <= f_error),
            "grad belongs to x": not_finite | (np.abs(result.grad - g) <= g_error).all(axis=1),
            "aux belongs to x": (result.aux == result.x).all(axis=1),
            "no worse than the start": bad_start | (f <= f0 + f_error + 1e3 * eps * np.abs(f0)),
            "step limit": result.nit <= problems["max_steps"],
            "evaluation limit": result.nfev <= problems["max_evals"],
            "a bad start is reported": (bad_start == not_finite) | (bad_start & on_bound),
            "success is real": ~result.success | met | at_noise,
            "success is reported": not_finite
            | ~met
            | (result.status == Status.CONVERGED)
            | unsettled,
            "ends": result.status != Status.RUNNING,
            "lanes are independent": ~kept_lane | (result.x == among_others).all(axis=1),
        }
    return {name: seeds[~ok].tolist() for name, ok in kept.items() if not ok.all()}, result
