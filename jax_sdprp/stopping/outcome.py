"""From a state to the `Result` that reports it."""

from jax_sdprp.result import SUCCESSES, Result
from jax_sdprp.state import State
from jax_sdprp.stopping.settling import TINY, TINY_ULPS


def result(state: State) -> Result:
    """The `Result` so far, with `Vector`s for the user's pytrees."""
    # A state that a user holds comes without its rule, and only one rule can cut a solve short.
    tol, cut_short = state.limits.tol, getattr(state.stop, "cut_short", None)
    # A variable is as near to its bound as the rule that stopped the solve could tell.
    reach = abs(state.gradient).at_most(tol)
    if cut_short is not None:
        reach = reach.where(cut_short, (state.sizes * TINY).at_least(state.x.ulp() * TINY_ULPS))
    return Result(
        x=state.x,
        fun=state.f,
        grad=state.gradient,
        aux=state.aux,
        success=state.ended_as(*SUCCESSES),
        status=state.status,
        optimality=state.optimality,
        nit=state.nit,
        nfev=state.nfev,
        njev=state.njev,
        free=~state.box.held(state.x, state.gradient, tol, reach),
        history=None,
        _cut_short=cut_short,
    )
