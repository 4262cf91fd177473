"""The stage that accepts a stationary point as a solution, or leaves it."""

from __future__ import annotations

from torch_olf.linear import rowwise as rw
from torch_olf.problems.curvature import clearly_curved, find_escape
from torch_olf.results import Status
from torch_olf.solver.best_point import keep_if_best
from torch_olf.solver.context import Context
from torch_olf.solver.start import STARTS
from torch_olf.solver.state import Stage, State

#: Curvature is taken to change by at most this many times its size per unit of distance. Where
#: even that would leave it positive, the last step's Hessian serves for the certificate.
THIRD_DERIVATIVE = 10


def certify(context: Context, state: State) -> None:
    """Accept a stationary point, or start again from a nearby one where a player does better."""
    problem, everywhere = context.problem, state.stage == Stage.CERTIFY
    if not problem.has_costs:
        state.update(everywhere, stage=Stage.DONE, status=Status.CONVERGED)
        return
    local, nearby = context.at(state, state.x, state.w), context.nearby
    # Newton's method stops about this far up the curvature of an inflection point.
    margin, clear = 10 * problem.precision**0.22, False
    if nearby is not None and nearby.local is local:
        doubt = THIRD_DERIVATIVE * nearby.saddle.size * nearby.distance
        clear = clearly_curved(local, nearby.saddle, margin + doubt)
    if not rw.some(clear):
        saddle = context.algebra.linearise(local)
        clear = rw.some(state.regular) and state.regular & clearly_curved(local, saddle, margin)
    if rw.some(clear):  # The other rows come back alone, for a search that costs far more.
        state.update(clear, stage=Stage.DONE, status=Status.CONVERGED)
        return
    state.update(everywhere, stage=Stage.DONE, status=Status.CONVERGED)
    escape = find_escape(local, saddle, margin, state.regular)
    if rw.some(escape.found):
        keep_if_best(context, state, escape.found, escape.player)
        state.update(escape.found, status=Status.NOT_OPTIMAL)
        again = escape.found & (state.starts < STARTS) & (state.steps < context.max_steps)
        state.update(again, stage=Stage.START, x=escape.x)
