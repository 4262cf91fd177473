"""The best point of all of a solve's starts, which a run that fails returns."""

from __future__ import annotations

from torch_olf.linear import rowwise as rw
from torch_olf.problems.local import Local, violations
from torch_olf.problems.report import read
from torch_olf.results import Status
from torch_olf.solver.context import Context, flat_state
from torch_olf.solver.state import State

#: A violation counts from this multiple of the tolerance.
CLEAR_VIOLATION = 100


def violation_of(local: Local) -> rw.Number:
    """Return the norm of the violations."""
    return rw.norm(violations(local.c, local.problem.inequality_count))


def keep_if_best(context: Context, state: State, rows: rw.Flag, player: rw.Number) -> None:
    """Keep the current point if it is the least violated yet, and then the lowest.

    For a game, lowest means in V. A tie goes to the point that is already kept.
    """
    problem = context.problem
    z = flat_state(problem, state.scale, state.x, state.w)
    reading = read(problem, z)
    merit = rw.total((reading.objective if problem.symmetric else reading.norm).unsqueeze(-1))
    local = Local(problem, state.scale.unit(problem), state.x, state.w)
    violation = rw.maximum(violation_of(local), CLEAR_VIOLATION * context.tol)
    tied = violation == state.kept_violation
    better = (violation < state.kept_violation) | (tied & (merit < state.kept_merit))
    state.update(rows & better, kept=z, kept_violation=violation, kept_merit=merit, player=player)


def fall_back(context: Context, state: State) -> None:
    """Give each row that ended without a verdict the best point of all its starts."""
    status, problem = state.status, context.problem
    settled = (status == Status.CONVERGED) | (status == Status.INFEASIBLE)
    lost = rw.no(settled | (status == Status.UNBOUNDED)) & rw.finite(state.kept_violation)
    if rw.some(lost):
        keep_if_best(context, state, lost, -1)
        x, w = state.kept[..., : problem.size], state.kept[..., problem.size :]
        state.update(lost, x=x, w=w * state.cost_scale / state.scale.entries(problem))
        state.update(lost & (state.player >= 0), status=Status.NOT_OPTIMAL)
