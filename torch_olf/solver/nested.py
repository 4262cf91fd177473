"""The nested phase: a leader descends its own cost, and its follower responds to every trial.

Steps of both players at once, judged by their residual, are drawn to any stationary point. Here
the merit is the follower's maximum itself, so the run can only end at a local minimax. The barrier
rounds the kinks of that maximum, and makes a linear follower strictly concave. The direction is
still the Newton step of the whole system, whose part in y predicts the response.
"""

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.solver import active_set
from torch_olf.solver.context import Context, Run
from torch_olf.solver.derived import least_violation
from torch_olf.solver.follower import Response, followers_entries, respond
from torch_olf.solver.interior_point import FAILURES, adapt, interior_step, next_stage
from torch_olf.solver.iterate import COST_SLOPE, Iterate
from torch_olf.solver.line_search import LineSearch, Trial
from torch_olf.solver.newton import NewtonStep
from torch_olf.solver.restoration import FIRST_RESTORATION
from torch_olf.solver.state import Stage, State
from torch_olf.solver.termination import watch_growth

#: The follower's steps towards a first response, and towards one that has been predicted.
FIRST_RESPONSE, RESPONSE = 150, 30
#: The room, in scaled units, that a follower with no feasible point is given for a new start.
MARGIN = 1.0
#: The starts in which that is tried: the joint steps' trial, and the first of this phase.
ROOMY_STARTS = 2


def nested_phase(context: Context, state: State, known: Iterate | None, run: Run) -> Iterate | None:
    """Take the leader's steps until some row needs another stage."""
    interior, everyone = state.interior, state.stage == Stage.NESTED
    state.update(everyone, quadratic=False)
    while rw.every(state.stage == Stage.NESTED) and not context.exhausted(state):
        guess, barrier = (interior.x, interior.w, interior.slack), interior.barrier
        response = respond(context, state, guess, everyone, FIRST_RESPONSE)
        interior.update(response.found, x=response.x, w=response.w, slack=response.slack)
        if not rw.every(response.found):
            _without_response(context, state, response, run)
            return None
        known = context.at(state, interior.x, interior.w)
        while rw.every((state.stage == Stage.NESTED) & (interior.barrier == barrier)):
            if context.exhausted(state):
                break
            known, response = _step(context, state, known, response)
    return known


def _step(
    context: Context, state: State, origin: Iterate, response: Response
) -> tuple[Iterate, Response]:
    problem, interior, leader = context.problem, state.interior, state.leader
    own, size = problem.player_of == 1, rw.maximum(rw.largest(origin.x), 1.0)
    # The follower takes next to none of the leader's shift, but enough to outweigh rounding.
    shares = torch.ones_like(origin.x).masked_fill(own, problem.precision**0.5)
    shifts = torch.zeros_like(shares).add(response.shift) * own, shares
    step, dual, r = interior_step(context.linearise(state, origin), interior, origin, size, shifts)
    search = _LeaderSearch(context, state, origin, step, size, response)
    trial = search.run(dual, r)
    iterate, whole = trial.iterate, trial.length >= search.allowed
    interior.x, interior.w, interior.slack = iterate.x, iterate.w, trial.slack
    leader.daring = rw.maximum(trial.length / search.foreseen, 1.0) * (1 + whole)
    context.record(state, iterate.x, iterate.w)
    adapt(state, search, trial, step)
    # At the end of a branch of responses the cost jumps, and no damping helps.
    jammed = search.reach * trial.length <= problem.precision**0.5 * size
    interior.failures = interior.failures + jammed * (FAILURES / 2)
    next_stage(context, state, search, trial, size)
    # The barrier has a pole where the follower's set shrinks to a point, which may be the answer.
    steep = jammed & (iterate.error > COST_SLOPE) & (state.stage == Stage.NESTED)
    active_set.begin(state, steep, iterate.binding())
    watch_growth(context, state, origin, iterate)
    return iterate, search.response


def _without_response(context: Context, state: State, response: Response, run: Run) -> None:
    """Start again where the follower has room. If it has no maximum, let both players step."""
    empty = rw.no(response.found | response.feasible) & (state.starts <= ROOMY_STARTS)
    state.update(rw.no(response.found | empty), stage=Stage.INTERIOR_POINT)
    state.leader.update(rw.no(response.found), nested=False)
    if not rw.some(empty):
        return
    problem = least_violation(context.problem, state.x, state.constraint_scale, MARGIN)
    limit = min(context.max_steps, int(torch.as_tensor(state.steps).max()) + FIRST_RESTORATION)
    found, _ = run(context.nest(problem, state, limit), state.x, None, state.steps)
    state.update(empty, stage=Stage.START, x=found.x, steps=found.steps)


class _LeaderSearch(LineSearch):
    """The search of a minimisation, on the leader's cost and under its own constraints.

    Attributes:
        response: The follower's response to the latest trial.
        foreseen: The length up to which the step predicts it. There the follower meets a limit,
            and the leader's cost may have a kink.
    """

    descends = True

    def __init__(
        self,
        context: Context,
        state: State,
        origin: Iterate,
        step: NewtonStep,
        size: rw.Number,
        response: Response,
    ) -> None:
        self._variables = context.problem.player_of == 0
        self._entries = ~followers_entries(context.problem)
        self._first = self.response = response
        self._length, self.foreseen = rw.constant(0.0, origin.x), rw.constant(1.0, origin.x)
        super().__init__(context, state, origin, step, size)
        self.longest = self.allowed = rw.minimum(self.longest, state.leader.daring * self.foreseen)

    def _to_boundary(self, rates: Tensor, keep: rw.Number) -> rw.Number:
        leaders = self._inequalities(self._entries)
        limit = rw.minimum(self.foreseen, super()._to_boundary(rates * ~leaders, keep))
        self.foreseen = rw.maximum(limit, torch.finfo(rates.dtype).tiny)
        return super()._to_boundary(rates * leaders, keep)

    def _violation(self, c: Tensor, slack: Tensor) -> rw.Number:
        slack = slack.where(self._inequalities(self._entries), self.interior.room)
        return super()._violation(c * self._entries, slack)

    def _slopes(self, diagonal: Tensor, r: Tensor) -> tuple[rw.Number, rw.Number]:
        origin, step = self.origin, self.step
        slope = rw.dot(origin.R * self._variables, step.dx)
        slope = slope + rw.dot(origin.w * self._entries, r - diagonal * step.dw)
        return slope, rw.total(self._growth * self._inequalities(self._entries))

    def _change(self, trial: Trial, noise: rw.Number) -> rw.Number:
        logs = (trial.slack / self.interior.slack).log_() * self._inequalities(self._entries)
        change = self.response.value - self._first.value - noise
        return change - self.interior.barrier * rw.total(logs)

    def _try(self, length: rw.Number, dual: rw.Number) -> Trial:
        # In a batch, the rows that have been accepted keep their length and their response.
        fresh = (length != self._length) & (length > 0)
        response = respond(self.context, self.state, self._guess(length, dual), fresh, RESPONSE)
        response.update(rw.no(fresh), **vars(self.response))
        response.update(length == 0, **vars(self._first))
        self.response, self._length = response, length
        problem, interior = self.context.problem, self.interior
        iterate = Iterate(problem, self.origin.scale, response.x, response.w)
        if problem.ineq.size:
            spare = self._inequalities(self._entries) * (
                interior.room - self._inequalities(iterate.c)
            )
            response.slack = response.slack.maximum(spare)
        # A trial with no response lies outside the funnel.
        violation = self._violation(iterate.c, response.slack)
        violation = rw.where(response.found, violation, 2 * interior.funnel)
        return Trial(length, iterate, response.slack, violation)

    def _guess(self, length: rw.Number, dual: rw.Number) -> tuple[Tensor, Tensor, Tensor]:
        """Return x, w and the slacks: the leader's at its length, the follower's as foreseen."""
        origin, step, slack = self.origin, self.step, self.interior.slack
        foreseen, leaders = rw.minimum(length, self.foreseen), self._inequalities(self._entries)

        def moved(start: Tensor, change: Tensor, mask: Tensor, by: rw.Number) -> Tensor:
            return rw.advance(start, by, change).where(mask, rw.advance(start, foreseen, change))

        x = origin.problem.bounds.clip(moved(origin.x, step.dx, self._variables, length))
        w = moved(origin.w, step.dw, self._entries, length)
        w[..., : self.count] = moved(self._lam, self._lam * self._rise, leaders, dual)
        return x, w, moved(slack, slack * self._growth, leaders, length)
