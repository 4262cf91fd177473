"""A follower's response: its local maximum of the smoothed problem, for a leader that stands."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_olf.checks.neighbourhood import scatter
from torch_olf.linear import rowwise as rw
from torch_olf.problems.model import Values
from torch_olf.problems.problem import Problem
from torch_olf.solver.context import Context
from torch_olf.solver.interior_point import INFEASIBLE_FAILURES, adapt, interior_step
from torch_olf.solver.iterate import COST_SLOPE, Iterate
from torch_olf.solver.line_search import LineSearch
from torch_olf.solver.state import InteriorState, PerRow, Stage, State, initial_state

#: The last step of a response is worth at most this share of the least gain that the leader must
#: tell. Newton's method squares what is left after it.
ACCURACY = 1e-3
#: A follower that has gone this many times the size of the variables has no maximum.
RUNAWAY = 1e6
#: The move off a stationary point that is no maximum, as a share of that size.
NUDGE = 1e-2


@dataclass
class Response(PerRow):
    """A state of the whole problem in which the follower has responded, or has tried to."""

    x: Tensor
    w: Tensor
    slack: Tensor
    #: The follower's maximum of the objective and its barrier, which is the leader's cost.
    value: rw.Number
    #: The shift of the follower's last step.
    shift: rw.Number
    found: rw.Flag
    #: Whether its constraints were met, at least.
    feasible: rw.Flag


class _FollowerProblem(Problem):
    """The follower's minimisation. The leader's constraints keep their places, as constants."""

    symmetric = True

    def __init__(self, problem: Problem, x: Tensor) -> None:
        vars(self).update(vars(problem), sign=None, follows=None, symmetric=True)
        first = problem.players[0].size
        self._problem, self._leader = problem, x[..., :first]
        self.players, self.size, self.x0 = problem.players[1:], problem.size - first, x[..., first:]
        self.bounds = problem.bounds.from_variable(first)
        self._idle = x.new_zeros(problem.constraint_count)
        self._idle[: problem.ineq.size] = -1

    def select(self, rows: Tensor) -> _FollowerProblem:
        return _FollowerProblem(self._problem.select(rows), self.joined(self.x0)[rows])

    def joined(self, y: Tensor) -> Tensor:
        """Return both players' variables."""
        return torch.cat([self._leader, y], -1)

    def evaluate(self, x: Tensor) -> Values:
        values, follows = self._problem.evaluate(self.joined(x)), self._problem.follows
        assert follows is not None
        return Values(x, x, x, -values.costs, values.constraints.where(follows, self._idle))


def followers_entries(problem: Problem) -> Tensor:
    """Return which entries of (λ, μ) are the follower's."""
    assert problem.follows is not None
    of_bounds = problem.bounds.index >= problem.players[0].size
    return problem.interleave(problem.follows, of_bounds.expand(*problem.x0.shape[:-1], -1))


def respond(
    context: Context, state: State, guess: tuple[Tensor, Tensor, Tensor], rows: rw.Flag, limit: int
) -> Response:
    """Take up to ``limit`` interior steps of the follower alone, in some rows.

    They start from a ``guess`` of the variables, the multipliers and the slacks, and keep the
    present smoothing.
    """
    problem, (x, w, slack), outer = context.problem, guess, state.interior
    assert problem.follows is not None
    follower, count = _FollowerProblem(problem, x), slack.shape[-1]
    inner = Context(follower, context.tol, limit, context.deadline, context.backend.choice)
    inner.backend.share(context.backend)
    general = w.new_ones(problem.constraint_count, dtype=torch.bool)
    kept = problem.interleave(general, problem.bounds.index >= problem.players[0].size)
    own, part = followers_entries(problem), initial_state(follower, follower.x0, 0)
    part.stage = rw.where(rows, Stage.INTERIOR_POINT, Stage.DONE)
    part.cost_scale = state.cost_scale
    part.constraint_scale = state.constraint_scale.where(problem.follows, 1.0)
    # The leader's inequalities start on the central path, where they stay.
    idle = torch.constant_pad_nd(torch.ones_like(slack) * outer.barrier, (0, w.shape[-1] - count))
    interior, slacks = part.interior, own[..., :count]
    interior.w = w.where(own, idle)[..., kept]
    interior.slack = slack.where(slacks, 1.0)[..., kept[:count]]
    interior.room = (outer.room * slacks)[..., kept[:count]]
    interior.barrier, interior.handover = outer.barrier, outer.handover
    interior.radius = interior.funnel = rw.constant(math.inf, x)
    response = _climb_rows(inner, part, RUNAWAY * rw.maximum(rw.largest(x), 1.0))
    response.x = follower.joined(response.x)
    response.w = w.masked_scatter(kept, response.w).where(own, w)
    response.slack = slack.masked_scatter(kept[:count], response.slack).where(slacks, slack)
    return response


def _climb_rows(context: Context, state: State, far: rw.Number) -> Response:
    """Run :func:`_climb` until no row is left. A row that has finished leaves the computation."""
    interior, zero = state.interior, rw.constant(0.0, state.x)
    response = Response(interior.x, interior.w, interior.slack, zero, zero, zero > 0, zero > 0)
    while rw.some(waiting := state.stage != Stage.DONE):
        if rw.every(waiting):
            response = _climb(context, state, far)
            continue
        rows = waiting[:, 0].nonzero()[:, 0]
        part = state.take(rows)
        response.put(rows, _climb(context.select(rows), part, far[rows]))
        state.put(rows, part)
    return response


def _climb(context: Context, state: State, far: rw.Number) -> Response:
    """Take steps until some row has arrived, or has failed."""
    interior, root = state.interior, context.problem.precision**0.5
    iterate = context.at(state, interior.x, interior.w)
    least = interior.handover**2
    least = ACCURACY * (rw.minimum(interior.barrier, least) if interior.slack.numel() else least)
    shift, found = rw.constant(0.0, state.x), rw.constant(False, state.x)
    feasible = rw.finite(iterate.cost + rw.total(iterate.R) + rw.total(iterate.c))
    state.update(rw.no(feasible), stage=Stage.DONE)
    while rw.every(state.stage != Stage.DONE) and not context.exhausted(state):
        size, system = rw.maximum(rw.largest(iterate.x), 1.0), context.linearise(state, iterate)
        step, dual, r = interior_step(system, interior, iterate, size)
        search = LineSearch(context, state, iterate, step, size)
        trial = search.run(dual, r)
        worth = abs(rw.dot(iterate.R, step.dx)) + rw.dot(r.abs(), step.dw.abs())
        rounding = 10 * root * root * (abs(iterate.cost) + COST_SLOPE * size * root)
        iterate, shift, barrier = trial.iterate, step.shift, interior.barrier
        interior.x, interior.w, interior.slack = iterate.x, iterate.w, trial.slack
        adapt(state, search, trial, step)
        state.steps, interior.barrier = state.steps + 1, barrier  # The smoothing is the leader's.
        feasible, still = trial.violation <= root * COST_SLOPE * size, search.reach <= root * size
        settled, concave = worth <= least + rounding, shift <= root * rw.maximum(system.size, 1.0)
        if system.stored is None:  # Products show the curvature along the step alone.
            concave = concave & (search.reach > 0)
        found = feasible & settled & (concave | (still & (state.starts > 0)))
        if rw.some(poised := feasible & settled & still & rw.no(found)):
            iterate = _nudge(context, state, poised, size)
        failed = (interior.failures >= INFEASIBLE_FAILURES) | (rw.largest(iterate.x) > far)
        state.update(found | failed, stage=Stage.DONE)
    value = _value(iterate, interior)
    return Response(iterate.x, iterate.w, interior.slack, value, shift, found, feasible)


def _value(iterate: Iterate, interior: InteriorState) -> rw.Number:
    """Return the follower's Lagrangian, which errs only by the square of its residuals."""
    rest = iterate.c.shape[-1] - interior.slack.shape[-1]
    unmet = iterate.c + torch.constant_pad_nd(interior.slack - interior.room, (0, rest))
    barrier = interior.barrier * rw.total(interior.slack.log())
    return barrier - iterate.cost - rw.dot(iterate.w, unmet)


def _nudge(context: Context, state: State, rows: rw.Flag, size: rw.Number) -> Iterate:
    """Move off a stationary point that is no maximum, once: symmetry would hold the steps there."""
    problem, interior, bounds = context.problem, state.interior, context.problem.bounds
    room = torch.minimum(interior.x - bounds.lower, bounds.upper - interior.x)
    move = scatter(1, interior.x, NUDGE)[0] * rw.minimum(room, size) * rows
    interior.x, state.starts = interior.x + move, state.starts + rows
    closer = (bounds.sign * move.index_select(-1, bounds.index))[..., : bounds.inequalities]
    interior.slack = interior.slack - torch.constant_pad_nd(closer, (problem.ineq.size, 0))
    return context.at(state, interior.x, interior.w)
