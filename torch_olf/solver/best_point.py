"""The best point of all of a solve's starts, which a run that fails returns."""

import torch
from torch import Tensor

from torch_olf.checks.neighbourhood import violations
from torch_olf.linear import rowwise as rw
from torch_olf.problems.report import read
from torch_olf.results import Status
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import Iterate, entry_scales, flat_state
from torch_olf.solver.state import BestPoint, State

#: A violation counts from this multiple of the tolerance.
CLEAR_VIOLATION = 100


def keep_if_best(context: Context, state: State, rows: rw.Flag, player: rw.Number) -> None:
    """Keep the current point if it is the least violated yet, and then the lowest.

    For a game, lowest means in V. A leader's points at which the follower has responded come first,
    by their objective. A tie goes to the point that is already kept.
    """
    z = flat_state(context.problem, state.scale, state.x, state.w)
    _compare(context, state, rows, z, player, state.leader.nested)


def _compare(
    context: Context, state: State, rows: rw.Flag, z: Tensor, player: rw.Number, responded: rw.Flag
) -> None:
    problem = context.problem
    costs, c = context.subject.values(z[..., : problem.size])
    merit = rw.total(costs if problem.symmetric else read(problem, z).norm.unsqueeze(-1))
    violation = _violation(context, c)
    if problem.follows is not None:
        merit = rw.where(responded, rw.total(costs[..., :1]), merit)
        violation = rw.where(responded, violation, 2 * violation)
    better = rows & _better(state.best, violation, merit)
    state.best.update(better, z=z, violation=violation, merit=merit, player=player)


def _violation(context: Context, c: Tensor) -> rw.Number:
    broken = rw.norm(violations(c, context.problem.ineq.size)) if c.shape[-1] else 0.0
    return rw.maximum(broken, CLEAR_VIOLATION * context.tol)


def _better(best: BestPoint, violation: rw.Number, merit: rw.Number) -> rw.Flag:
    lower = (violation < best.violation) | ((violation == best.violation) & (merit < best.merit))
    return lower & (merit == merit)


def track(context: Context, state: State, iterate: Iterate) -> None:
    """Note a step's point, should a limit cut the run off at a worse one. That takes no call."""
    if context.limited:
        problem, violation = context.problem, _violation(context, iterate.constraints)
        merit = iterate.cost / state.cost_scale if problem.symmetric else iterate.user_error
        if rw.some(better := _better(state.so_far, violation, merit)):
            z = flat_state(problem, state.scale, iterate.x, iterate.w)
            state.so_far.update(better, z=z, violation=violation, merit=merit)


def fall_back(context: Context, state: State, origin: tuple[Tensor, Tensor]) -> None:
    """Give each row that ended without a finding the best point of all its starts.

    One that was cut off also compares its steps, and the ``origin`` of its x and its multipliers.
    """
    status, problem = state.status, context.problem
    if rw.some(cut := (status == Status.LIMIT_REACHED) & (not context.nested)):
        keep_if_best(context, state, cut, -1)
        _compare(context, state, cut, torch.cat(origin, -1), -1, False)
        if rw.some(tracked := cut & rw.finite(state.so_far.violation)):
            _compare(context, state, tracked, state.so_far.z, -1, False)
    settled = (status == Status.CONVERGED) | (status == Status.INFEASIBLE)
    settled = settled | (state.termination.flaw > 0)
    lost = rw.no(settled | (status == Status.UNBOUNDED)) & rw.finite(state.best.violation)
    if rw.some(lost):
        if rw.some(rest := lost & rw.no(cut)):
            keep_if_best(context, state, rest, -1)
        x, w = state.best.z[..., : problem.size], state.best.z[..., problem.size :]
        state.update(lost, x=x, w=w * state.cost_scale / entry_scales(problem, state.scale))
        state.update(lost & (state.best.player >= 0), status=Status.NOT_OPTIMAL)
