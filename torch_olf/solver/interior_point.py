"""The interior-point phase: Newton steps on the smoothed conditions, with shrinking smoothing.

A zero of the paper's φ_ε has λ·slack = ε²/2, so this follows the central path of a primal-dual
interior-point method. Each player's curvature is made positive first, which turns the steps away
from maxima and saddles.
"""

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import KKTSystem
from torch_olf.solver import active_set
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import COST_SLOPE, Iterate
from torch_olf.solver.line_search import LineSearch, Trial
from torch_olf.solver.newton import Diagonals, NewtonStep, newton_step, predicted
from torch_olf.solver.state import InteriorState, Stage, State
from torch_olf.solver.termination import watch_growth

#: The first smoothing, in scaled units.
FIRST_BARRIER = 0.1
#: The smoothing shrinks once the error is within this multiple of it; after a step of nearly full
#: length, which shows that Newton's model holds, within the second.
CENTRED, CENTRED_AFTER_FULL_STEP, FULL_STEP = 10.0, 1000.0, 0.9
#: It shrinks by this factor or to this power (Wächter and Biegler, 2006), and down to this share
#: of the error at which the active-set phase takes over.
SHRINK, SHRINK_POWER, LEAST_SHARE = 0.2, 1.5, 1e-3
#: A step shorter than this got nowhere. So did one under the second that left the third share of
#: the violation.
SHORT_STEP, SLOW_STEP, SLOW_SHARE = 1e-3, 0.03, 0.97
#: Such a step counts as a failure, or as this share of one if a bound cut it: then its multiplier
#: is still growing. A good step takes as much away.
MILD = 0.25
#: The failures after which an infeasible run is restored, and after which any run has stalled.
INFEASIBLE_FAILURES, FAILURES = 4, 10
#: A run that is still here after this many steps may be in poor units.
CRAWL = 150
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


def interior_point_phase(context: Context, state: State, known: Iterate | None) -> Iterate | None:
    """Take interior steps until some row needs another stage."""
    interior = state.interior
    if rw.some(state.leader.nested):
        state.update(state.leader.nested, stage=Stage.NESTED)
        return known
    iterate = context.at(state, interior.x, interior.w, known)
    while rw.every(state.stage == Stage.INTERIOR_POINT) and not context.exhausted(state):
        size = rw.maximum(rw.largest(iterate.x), 1.0)
        system, least = context.linearise(state, iterate), proximal(interior)
        step, dual, r = interior_step(system, interior, iterate, size)
        search = LineSearch(context, state, iterate, step, size)
        trial = search.run(dual, r)
        if not context.curved(state):
            state.quadratic = predicted(system, iterate, trial.iterate)
        iterate = trial.iterate
        interior.x, interior.w, interior.slack = iterate.x, iterate.w, trial.slack
        context.record(state, iterate.x, iterate.w)
        adapt(state, search, trial, step)
        next_stage(context, state, trial, search.reach, size)
        watch_growth(context, state, search.origin, iterate)
        if rw.some(state.leader.on_trial):
            # Only Newton's own steps can be trusted to lead to a minimax.
            failed = (step.shift > least) | (interior.damping > 0) | (interior.failures > 0)
            state.update(state.leader.on_trial & failed, stage=Stage.START, x=state.leader.origin)
    return iterate


def interior_step(
    system: KKTSystem,
    interior: InteriorState,
    iterate: Iterate,
    size: rw.Number,
    follower: tuple[Tensor, Tensor] | None = None,
) -> tuple[NewtonStep, Tensor, Tensor]:
    """Return the Newton step, and the diagonal and the residual of its constraints' rows.

    ``follower`` holds each variable's shift of its own, and its share of the step's shift.
    """
    problem, (dual, r), shares = iterate.problem, _smoothed(interior, iterate), None
    diagonals = Diagonals(problem, dual, problem.bounds.size > problem.bounds.inequalities)
    if follower is not None:
        diagonals.primal, shares = diagonals.primal + follower[0], follower[1]
    least = rw.maximum(interior.damping, proximal(interior))
    shifts, rtol = (least, interior.shift), FORCING * TIGHTEN**interior.failures
    step = newton_step(system, diagonals, (iterate.R, r), shifts, rtol, REACH * size, shares)
    return step, dual, r


def proximal(interior: InteriorState) -> rw.Number:
    """Return the shift that holds x back where the barrier would push it along an endless face."""
    return interior.barrier / (interior.radius * interior.radius)


def _smoothed(interior: InteriorState, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Return the diagonal and the residual of the constraints' rows, with the slacks eliminated."""
    count, rest = interior.slack.shape[-1], iterate.c.shape[-1] - interior.slack.shape[-1]
    if not count:
        return torch.zeros_like(iterate.c), iterate.c
    lam = iterate.w[..., :count] if rest else iterate.w
    slack, pull = interior.slack / lam, lam.reciprocal().mul_(interior.barrier).sub_(interior.room)
    if rest:
        slack, pull = (
            torch.constant_pad_nd(slack, (0, rest)),
            torch.constant_pad_nd(pull, (0, rest)),
        )
    return slack, iterate.c + pull


def adapt(state: State, search: LineSearch, trial: Trial, step: NewtonStep) -> None:
    """Count failures, and damp the next direction if the search had to cut this one."""
    interior, length, origin = state.interior, trial.length, search.origin
    slow = (length < SLOW_STEP) & (trial.violation > SLOW_SHARE * search.violation)
    failed = (length < SHORT_STEP) | (slow & (trial.violation > origin.problem.precision**0.25))
    level = abs(trial.iterate.cost - origin.cost) < 10 * origin.problem.precision * abs(origin.cost)
    if rw.some(level):  # Where rounding hides the cost, the search accepts anything.
        failed = failed | (level & (trial.iterate.error >= origin.error))
    count = rw.where(failed, rw.where((length < search.allowed) | level, 1.0, MILD), -MILD)
    interior.failures = rw.maximum(interior.failures + count, 0.0)
    blocked = (search.allowed < BLOCKED) & (interior.barrier >= FIRST_BARRIER) & (state.steps > 1)
    if search.count and rw.some(blocked):
        # The smoothing is too small for the distance still to go, and the path hugs the boundary.
        gain = abs(rw.dot(origin.R, step.dx)) * length / search.count
        interior.update(blocked, barrier=rw.maximum(interior.barrier, RAISE * gain))
    interior.shift = rw.where(step.shift > proximal(interior), step.shift, interior.shift)
    if search.count:
        gained = origin.cost - trial.iterate.cost > CENTRED * search.count * interior.barrier
        interior.update(gained, radius=rw.maximum(interior.radius, rw.largest(trial.iterate.x)))
    if rw.some(interior.damping > 0):
        relaxed = 0.1 * interior.damping
        interior.damping = relaxed * (relaxed > 1e-4 * rw.largest(trial.iterate.R))
    cut = length < (SHORT_STEP if origin.problem.symmetric else GAME_CUT) * search.allowed
    if rw.some(cut):
        # A tenth of the shift under which a gradient step is as long as the step that was taken.
        taken = search.reach * rw.maximum(length, 1e-2)
        wanted = 0.1 * rw.largest(origin.R) / rw.maximum(taken, origin.problem.precision)
        interior.update(cut, damping=rw.maximum(10 * step.shift, wanted))


def next_stage(
    context: Context, state: State, trial: Trial, reach: rw.Number, size: rw.Number
) -> None:
    """Shrink the smoothing as far as the error allows, and choose each row's next stage."""
    interior, iterate = state.interior, trial.iterate
    count = interior.slack.shape[-1]
    # Large multipliers carry large errors of their own into the gradient.
    weight = rw.maximum(rw.largest(iterate.w) / COST_SLOPE, 1.0)
    error = rw.maximum(rw.largest(iterate.R) / weight, trial.violation)
    if count:
        error = rw.maximum(error, rw.largest(trial.slack * iterate.w[..., :count]) / weight)
    # Rounding can hide the last of the progress from the search, but not from plain steps.
    still = reach <= 10 * iterate.problem.precision * size
    blind = ((trial.length < SHORT_STEP) & (error < 1)) | still
    ready = (error <= interior.handover) | (blind & (interior.barrier <= interior.handover))
    if rw.some(ready):
        active_set.begin(state, ready, _guess_active(interior, iterate, size))
    if count:
        _shrink(interior, iterate, error * rw.no(still), trial.length)
    state.divert((state.steps == CRAWL) & rw.no(state.rescaled), Stage.RESCALING)
    # Multipliers whose rounding drowns the objective only throw x about.
    interior.update(weight * COST_SLOPE * iterate.problem.precision > 1, failures=FAILURES)
    if rw.some(interior.failures >= INFEASIBLE_FAILURES):
        stuck = (trial.violation > context.tol * size) | (interior.failures >= FAILURES)
        stuck = stuck & (interior.failures >= INFEASIBLE_FAILURES)
        state.update(stuck, stage=Stage.RESTORATION)
        state.divert(stuck, Stage.TERMINATION)


def _shrink(interior: InteriorState, iterate: Iterate, error: rw.Number, length: rw.Number) -> None:
    within = rw.where(length >= FULL_STEP, CENTRED_AFTER_FULL_STEP, CENTRED)
    smaller = rw.minimum(SHRINK * interior.barrier, interior.barrier**SHRINK_POWER)
    smaller = rw.maximum(smaller, LEAST_SHARE * interior.handover)
    shrinking = (error <= within * interior.barrier) & (smaller < 0.5 * interior.barrier)
    if rw.some(shrinking):
        balance = interior.slack / iterate.w[..., : interior.slack.shape[-1]]
        interior.update(shrinking, barrier=smaller, balance=balance)


def _guess_active(interior: InteriorState, iterate: Iterate, size: rw.Number) -> Tensor:
    """Guess that a constraint is active where slack/λ is under 1, or soon will be.

    Its trend needs no scale: it falls with the smoothing just where the constraint is active
    (El-Bakry, Tapia and Zhang, 1994).
    """
    active, count = torch.ones_like(iterate.w, dtype=torch.bool), interior.slack.shape[-1]
    if count:
        balance = interior.slack / iterate.w[..., :count]
        foreseen = balance * (balance / interior.balance) ** FORESIGHT
        active[..., :count] = (foreseen < 1) & (interior.slack < NEAR * size)
    return active
