"""The approach: interior Newton steps on the smoothed conditions, with shrinking smoothing.

A zero of the paper's φ_ε has λ·slack = ε²/2, so this follows the central path of a primal-dual
interior-point method. Each player's curvature is made positive first, which turns the steps away
from maxima and saddles.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.problems.local import COST_SLOPE, Local
from torch_olf.results import Status
from torch_olf.solver.context import Context
from torch_olf.solver.line_search import Search, Trial
from torch_olf.solver.newton import Step, System, newton_step, predicted
from torch_olf.solver.start import FIRST_BARRIER, PATIENCE
from torch_olf.solver.state import Stage, State

#: The smoothing shrinks once the error is within this multiple of it; after a step of nearly full
#: length, which shows that Newton's model holds, within the second.
CENTRED, CENTRED_AFTER_FULL_STEP, FULL_STEP = 10.0, 1000.0, 0.9
#: It shrinks by this factor or to this power (Wächter and Biegler, 2006), and down to this share
#: of the error at which the polish takes over.
SHRINK, SHRINK_POWER, LEAST_SHARE = 0.2, 1.5, 1e-3
#: A step shorter than this got nowhere. So did one under the second that left the third share of
#: the violation.
SHORT_STEP, SLOW_STEP, SLOW_SHARE = 1e-3, 0.03, 0.97
#: Such a step counts as a failure, or as this share of one if a bound cut it: then its multiplier
#: is still growing. A good step takes as much away.
MILD = 0.25
#: The failures after which an infeasible run is restored, and after which any run has stalled.
INFEASIBLE_FAILURES, FAILURES = 4, 10
#: Before the smoothing first shrinks, a step that a bound cuts to under this share raises it, to
#: the second share of that step's gain per inequality.
BLOCKED, RAISE = 0.1, 1.0
#: In a game, a step that the search cuts to under this share is damped: V is a fickle guide.
GAME_CUT = 0.1
#: A first shift of H aims for a step of this many times the size of x.
REACH = 3.0
#: The relative residual of a Krylov solve. Each failure multiplies it by the second.
FORCING, TIGHTEN = 0.03, 0.3
#: A bound can be active only within this share of the size of x.
NEAR = 0.5
#: How many more shrinkings of the smoothing the guess of the active constraints looks ahead.
FORESIGHT = 2


def approach(context: Context, state: State) -> None:
    """Take interior steps until some row needs another stage."""
    local = context.at(state, state.inner_x, state.inner_w)
    while rw.every(state.stage == Stage.APPROACH) and not context.exhausted(state):
        size = rw.maximum(rw.largest(local.x), 1.0)
        saddle = context.linearise(state, local)
        slack, r = _smoothed(state, local)
        system = System(context.problem, slack, fixing=context.pinned)
        shifts, rtol = (state.damping, state.shift), FORCING * TIGHTEN**state.failures
        step = newton_step(saddle, system, (local.R, r), shifts, rtol, REACH * size)
        search = Search(context, state, local, step, size)
        trial = search.run(slack, r)
        if not context.curved(state):
            state.quadratic = predicted(saddle, local, trial.local)
        state.inner_x, state.inner_w, state.slack = trial.local.x, trial.local.w, trial.slack
        context.record(state, trial.local)
        _adapt(state, search, trial, step)
        _judge(context, state, trial, search.reach, size)
        local = trial.local


def _smoothed(state: State, local: Local) -> tuple[Tensor, Tensor]:
    """Return the diagonal and the residual of the constraints' rows, with the slacks eliminated."""
    count, rest = state.slack.shape[-1], local.c.shape[-1] - state.slack.shape[-1]
    if not count:
        return torch.zeros_like(local.c), local.c
    lam = local.w[..., :count] if rest else local.w
    slack, pull = state.slack / lam, lam.reciprocal().mul_(state.barrier).sub_(state.room)
    if rest:
        slack, pull = (
            torch.constant_pad_nd(slack, (0, rest)),
            torch.constant_pad_nd(pull, (0, rest)),
        )
    return slack, local.c + pull


def _adapt(state: State, search: Search, trial: Trial, step: Step) -> None:
    """Count failures, and damp the next direction if the search had to cut this one."""
    length, origin = trial.length, search.origin
    slow = (length < SLOW_STEP) & (trial.violation > SLOW_SHARE * search.violation)
    failed = (length < SHORT_STEP) | (slow & (trial.violation > origin.problem.precision**0.25))
    count = rw.where(failed, rw.where(length < search.allowed, 1.0, MILD), -MILD)
    state.failures = rw.maximum(state.failures + count, 0.0)
    blocked = (search.allowed < BLOCKED) & (state.barrier >= FIRST_BARRIER) & (state.steps > 1)
    if search.count and rw.some(blocked):
        # The smoothing is too small for the distance still to go, and the path hugs the boundary.
        gain = abs(rw.dot(origin.R, step.dx)) * length / search.count
        state.update(blocked, barrier=rw.maximum(state.barrier, RAISE * gain))
    state.shift = rw.where(step.shift > 0, step.shift, state.shift)
    if rw.some(state.damping > 0):
        relaxed = 0.1 * state.damping
        state.damping = relaxed * (relaxed > 1e-4 * rw.largest(trial.local.R))
    cut = length < (SHORT_STEP if origin.problem.symmetric else GAME_CUT) * search.allowed
    if rw.some(cut):
        # A tenth of the shift under which a gradient step is as long as the step that was taken.
        taken = search.reach * rw.maximum(length, 1e-2)
        wanted = 0.1 * rw.largest(origin.R) / rw.maximum(taken, origin.problem.precision)
        state.update(cut, damping=rw.maximum(10 * step.shift, wanted))


def _judge(context: Context, state: State, trial: Trial, reach: rw.Number, size: rw.Number) -> None:
    """Shrink the smoothing as far as the error allows, and choose each row's next stage."""
    local, count = trial.local, state.slack.shape[-1]
    # Large multipliers carry large errors of their own into the gradient.
    weight = rw.maximum(rw.largest(local.w) / COST_SLOPE, 1.0)
    error = rw.maximum(rw.largest(local.R) / weight, trial.violation)
    if count:
        error = rw.maximum(error, rw.largest(trial.slack * local.w[..., :count]) / weight)
    # Rounding can hide the last of the progress from the search, but not from the polish.
    still = reach <= 10 * local.problem.precision * size
    blind = ((trial.length < SHORT_STEP) & (error < 1)) | still
    ready = (error <= state.handover) | (blind & (state.barrier <= state.handover))
    if rw.some(ready):
        active = _guess_active(state, local, size)
        state.update(ready, stage=Stage.POLISH, active=active, best=math.inf, patience=PATIENCE)
    if count:
        _shrink(state, local, error * rw.no(still), trial.length)
    if rw.some(state.failures >= INFEASIBLE_FAILURES):
        stuck = (trial.violation > context.tol * size) | (state.failures >= FAILURES)
        state.update(stuck & (state.failures >= INFEASIBLE_FAILURES), stage=Stage.RESTORE)
    far = size > context.far
    if context.problem.symmetric:
        far = far | (local.cost < -context.far)
    state.update(far, stage=Stage.RESTORE)
    feasible = trial.violation <= local.problem.precision**0.5 * rw.minimum(size, context.far)
    state.update(far & feasible, status=Status.UNBOUNDED)


def _shrink(state: State, local: Local, error: rw.Number, length: rw.Number) -> None:
    within = rw.where(length >= FULL_STEP, CENTRED_AFTER_FULL_STEP, CENTRED)
    smaller = rw.minimum(SHRINK * state.barrier, state.barrier**SHRINK_POWER)
    smaller = rw.maximum(smaller, LEAST_SHARE * state.handover)
    shrinking = (error <= within * state.barrier) & (smaller < 0.5 * state.barrier)
    if rw.some(shrinking):
        balance = state.slack / local.w[..., : state.slack.shape[-1]]
        state.update(shrinking, barrier=smaller, balance=balance)


def _guess_active(state: State, local: Local, size: rw.Number) -> Tensor:
    """Guess that a constraint is active where slack/λ is under 1, or soon will be.

    Its trend needs no scale: it falls with the smoothing just where the constraint is active
    (El-Bakry, Tapia and Zhang, 1994).
    """
    active, count = torch.ones_like(state.active), state.slack.shape[-1]
    if count:
        balance = state.slack / local.w[..., :count]
        foreseen = balance * (balance / state.balance) ** FORESIGHT
        active[..., :count] = (foreseen < 1) & (state.slack < NEAR * size)
    return active
