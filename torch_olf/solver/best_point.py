"""The best point of all of a solve's starts, which a run that fails returns."""

from torch_olf.checks.neighbourhood import violations
from torch_olf.linear import rowwise as rw
from torch_olf.problems.report import read
from torch_olf.results import Status
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import entry_scales, flat_state
from torch_olf.solver.state import State

#: A violation counts from this multiple of the tolerance.
CLEAR_VIOLATION = 100


def keep_if_best(context: Context, state: State, rows: rw.Flag, player: rw.Number) -> None:
    """Keep the current point if it is the least violated yet, and then the lowest.

    For a game, lowest means in V. A leader's points at which the follower has responded come first,
    by their objective. A tie goes to the point that is already kept.
    """
    problem = context.problem
    z = flat_state(problem, state.scale, state.x, state.w)
    reading = read(problem, z)
    merit = rw.total((reading.objective if problem.symmetric else reading.norm).unsqueeze(-1))
    broken, best = violations(context.subject.values(state.x)[1], problem.ineq.size), state.best
    violation = rw.maximum(rw.norm(broken), CLEAR_VIOLATION * context.tol)
    if problem.follows is not None:
        merit = rw.where(state.leader.nested, rw.total(reading.objective.unsqueeze(-1)), merit)
        violation = rw.where(state.leader.nested, violation, 2 * violation)
    better = (violation < best.violation) | ((violation == best.violation) & (merit < best.merit))
    best.update(rows & better, z=z, violation=violation, merit=merit, player=player)


def fall_back(context: Context, state: State) -> None:
    """Give each row that ended without a finding the best point of all its starts."""
    status, problem = state.status, context.problem
    settled = (status == Status.CONVERGED) | (status == Status.INFEASIBLE)
    settled = settled | (state.termination.flaw > 0)
    lost = rw.no(settled | (status == Status.UNBOUNDED)) & rw.finite(state.best.violation)
    if rw.some(lost):
        keep_if_best(context, state, lost, -1)
        x, w = state.best.z[..., : problem.size], state.best.z[..., problem.size :]
        state.update(lost, x=x, w=w * state.cost_scale / entry_scales(problem, state.scale))
        state.update(lost & (state.best.player >= 0), status=Status.NOT_OPTIMAL)
