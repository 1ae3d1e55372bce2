"""The one place that chooses an algorithm: the method, its memory, and the stopping rule.

It runs while the problem is read, and looks only at the user's arguments and at the sizes, the
precision and the cost of the problem. What it builds is fixed in the compiled code. That includes
the method of multipliers as a fallback, which runs only if the interior-point method stalls.

To add a method, write its `Method` or its `Task`, and give it a case here.
"""

from typing import Any

from jax_sdprp.compiling.capacity import require_room
from jax_sdprp.compiling.kernel import MAX_ARRAY
from jax_sdprp.constraints.reading import Rows, coarsest_eps, read_multipliers
from jax_sdprp.constraints.solving import Constrained, Spent
from jax_sdprp.interior.functions import second_derivatives, trace_functions
from jax_sdprp.interior.method import Interior, InteriorPoint
from jax_sdprp.loop.bounded import Bounded
from jax_sdprp.loop.task import Task
from jax_sdprp.methods import in_box
from jax_sdprp.methods.base import Method
from jax_sdprp.methods.conjugate import Conjugate
from jax_sdprp.methods.memory import LimitedMemory
from jax_sdprp.methods.paper import Backtracking, PaperSDPRP
from jax_sdprp.methods.projected import SDPRP, Projected
from jax_sdprp.methods.scaling import DiagonalScaling, Preconditioner
from jax_sdprp.problem.inputs import Problem, Start, read_preconditioner
from jax_sdprp.problem.objective import Objective
from jax_sdprp.problem.packing import Packing
from jax_sdprp.problem.settings import check_room
from jax_sdprp.sharding import may_be_split, placement
from jax_sdprp.state import State
from jax_sdprp.stopping.base import Rule
from jax_sdprp.stopping.rules import Settled, Tolerance, ToleranceOrNoise
from jax_sdprp.vector import PyTree, Vector

AnyMethod = SDPRP | PaperSDPRP | InteriorPoint  # what `method=` takes

# memory="auto". Chosen on CUTEst and on half of the workloads: see docs/benchmarks.md.
AUTO_PAIRS = 10
FEW, LEAST_PAIRS = 10, 8  # two pairs a variable are nearly full BFGS, which stiff fits need
LARGE, LARGE_PAIRS = 4096, 5  # from so many variables, a pair costs memory traffic
COSTLY = 200  # unless the objective itself touches this many numbers for each variable
HUGE, HUGE_PAIRS = 1_000_000, 3
CONSTRAINED_PAIRS = 60  # at most, which is about as many as one CPU kernel can multiply
USEFUL_PAIRS = 32  # more than this, and than twice the number of variables, add nothing

# The step near bounds costs about n / 2 passes. An objective that touches this many times n²
# numbers outweighs that.
EXPENSIVE = 4

# With constraints and no `method`, the interior-point method is taken within all of these. The
# first line follows the times in docs/benchmarks.md.
INTERIOR_BASE, INTERIOR_PER_ROW, INTERIOR_SIZE = 50, 15, 1000  # variables
INTERIOR_ENTRIES = 5_000_000  # of the Jacobian
INTERIOR_WORK = 1e10  # numbers that one Hessian touches
MOST_DENSE, DENSE_COPIES = 10_000, 5  # variables if it is asked for; and the matrices that it holds

# Up to so many rows, and entries of their Jacobian, the method of multipliers whitens them. Below
# this many variables its memory learns them as well, and a factorisation would outweigh a pass.
FEW_ROWS, FEW_ENTRIES, WHITENED_SIZE = 100, 200_000_000, 64

# Of the method of multipliers. docs/benchmarks.md says on which problems these were chosen.
FIRST_PENALTY = 3.0  # it has no units: see `Scales.penalty`
# From so many variables rounds are long, and a stiff penalty costs more than the rounds it saves.
SOFTER_SIZE, SOFTER_PENALTY = 2000, 0.1


def choose_task(
    method: Any,
    objective: Objective,
    rows: Rows | None,
    multipliers: Any,
    start: Start,
    packing: Packing,
    x: Vector,
) -> Task:
    """What `minimize` runs. x has the types at which the user's functions were traced."""
    first = Vector([]) if rows is None else read_multipliers(multipliers, rows)
    flags = {"is_warm": multipliers is not None, "has_tol": start.limits.tol is not None}
    if isinstance(method, InteriorPoint) and x.size:
        _check_interior(objective, rows, start, x)
        return Interior(trace_functions(objective, rows, x), first, None, **flags)

    given = None if isinstance(method, InteriorPoint) else method  # with no variables, any will do
    problem = choose(given, objective, packing, x, start.limits.tol is None, rows)
    check_room(problem.method.pairs, start.x0, (start, problem, rows, first))
    if rows is None:
        return Bounded(problem)
    penalty = FIRST_PENALTY if x.size < SOFTER_SIZE else SOFTER_PENALTY
    whitens = _whitens(objective, rows, start, x)
    by_multipliers = Constrained(problem, rows, first, Spent(), penalty, whitens)
    if method is None and _prefers_interior(objective, rows, start, x):
        return Interior(trace_functions(objective, rows, x), first, by_multipliers, **flags)
    return by_multipliers


def choose(
    method: Any,
    objective: Objective,
    packing: Packing,
    x: Vector,
    by_default: bool,
    rows: Rows | None = None,
    pairs: int = 0,
) -> Problem:
    """The bounded solver, by itself or for the rounds of a problem with these `rows`.

    `by_default` says that there is no `tol`. `pairs` is what memory="auto" means, if a state that
    is under way has settled that.
    """
    eps = coarsest_eps(objective, rows)
    built: Method
    match SDPRP() if method is None else method:
        case PaperSDPRP() as constants:
            built = Backtracking(constants)
        case SDPRP(memory, preconditioner):
            if memory != "auto":
                pairs = min(memory, max(2 * x.size, USEFUL_PAIRS)) if x.size else 0
            elif not pairs:
                pairs = _auto_pairs(x.size, objective.cost, rows)
            precondition = read_preconditioner(preconditioner, objective, packing, x)
            # With constraints, that step saves a tenth of the evaluations, in ten times the time.
            wait = _wait_near_bounds(x.size, objective) if rows is None else None
            scaling: Any = Preconditioner(precondition) if precondition else DiagonalScaling(pairs)
            formula = LimitedMemory(pairs, scaling, wait) if pairs else Conjugate(scaling)
            built = Projected(formula, eps)
        case InteriorPoint():
            raise TypeError(
                "Only minimize takes InteriorPoint(). For a batch, map minimize over it with "
                "jax.vmap. Otherwise leave method out, or pass SDPRP()."
            )
        case _:
            raise TypeError(
                f"method must be SDPRP(...), PaperSDPRP(...) or InteriorPoint(), not {method!r}."
            )
    return Problem(objective, built, _rule_for(built, eps, by_default))


def choose_to_resume(method: Any, objective: Objective, packing: Packing, state: State) -> Problem:
    """The same, for a solve that is under way. Its state shows what was chosen at its start."""
    by_default, pairs = state.audit is not None, pairs_in(state.method_state)
    return choose(method, objective, packing, state.x, by_default, pairs=pairs)


def _rule_for(method: Method, eps: float, by_default: bool) -> Rule:
    """Waiting for x to settle, and leaving a saddle, both need a method that can restart."""
    default = Settled if method.can_restart else ToleranceOrNoise
    return (default if by_default else Tolerance)(eps, method.can_restart, method.may_crawl)


def pairs_in(method_state: PyTree) -> int:
    """How many pairs a method with this state remembers."""
    formula: PyTree = getattr(method_state, "formula", None)
    return formula.w.shape[-1] if hasattr(formula, "w") else 0


def _prefers_interior(objective: Objective, rows: Rows, start: Start, x: Vector) -> bool:
    """Whether it would be the quicker, or not much the slower, and can run at all."""
    n, m, cost = x.size, rows.size, objective.cost + rows.weighted.cost
    if not 0 < n <= min(INTERIOR_BASE + INTERIOR_PER_ROW * m, INTERIOR_SIZE):
        return False
    if n * m > INTERIOR_ENTRIES or n * cost > INTERIOR_WORK or _is_sharded(start, objective, rows):
        return False
    return second_derivatives(objective, rows, x) is not None


def _whitens(objective: Objective, rows: Rows, start: Start, x: Vector) -> bool:
    """Whether the method of multipliers takes the correlation of the rows into its penalty."""
    n, m = x.size, rows.size
    few = 1 < m <= min(FEW_ROWS, n // 2) and n * m <= FEW_ENTRIES
    return few and n >= WHITENED_SIZE and not _is_sharded(start, objective, rows)


def _check_interior(objective: Objective, rows: Rows | None, start: Start, x: Vector) -> None:
    n, m, instead = x.size, 0 if rows is None else rows.size, "Use method=SDPRP()"
    if n > MOST_DENSE:
        raise ValueError(
            f"InteriorPoint() factorises a dense matrix, so it takes at most {MOST_DENSE:,} "
            f"variables, but x0 has {n:,}. {instead}, whose memory is linear."
        )
    what = f"InteriorPoint() with {n:,} variables and {m:,} rows"
    require_room(8 * DENSE_COPIES * n * (n + m), what, f"{instead}.", (start, objective, rows))
    if _is_sharded(start, objective, rows):
        raise ValueError(
            f"InteriorPoint() holds dense matrices on one device, but the problem is on a mesh. "
            f"{instead}, or solve a batch inside jax.shard_map."
        )
    if second_derivatives(objective, rows, x) is None:
        raise TypeError(
            "InteriorPoint() needs second derivatives of fun and of the constraints, and JAX "
            f"cannot take them through a callback, or a rule with only a first one. {instead}."
        )


def _is_sharded(start: Start, *functions: Any) -> bool:
    """Whether x may be split, or anything is on an explicit mesh, whose types would refuse it."""
    return any(map(may_be_split, start.x0.leaves)) or placement(start, functions)[0] is not None


def _auto_pairs(size: int, cost: int, rows: Rows | None) -> int:
    if not size:
        return 0
    if size > HUGE:
        return HUGE_PAIRS
    if size >= LARGE:
        return AUTO_PAIRS if cost >= COSTLY * size else LARGE_PAIRS
    in_one_kernel = (MAX_ARRAY - 1) // size
    usual = max(2 * size, LEAST_PAIRS) if size < FEW else min(AUTO_PAIRS, in_one_kernel)
    if rows is None:
        return usual
    # Each row may add a stiff direction to learn.
    return max(usual, min(AUTO_PAIRS + rows.size, 2 * size, CONSTRAINED_PAIRS, in_one_kernel))


def _wait_near_bounds(size: int, objective: Objective) -> int | None:
    """The evaluations before a solve may take the step near bounds; None if it never may."""
    if size not in in_box.SIZES:
        return None
    on_host = objective.traced is None  # which is slower than any pass
    return size if on_host or objective.cost >= EXPENSIVE * size**2 else size**2 // 4
