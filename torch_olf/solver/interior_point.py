"""The interior-point phase: Newton steps on the smoothed conditions, with shrinking smoothing.

A zero of the paper's φ_ε has λ·slack = ε²/2, so this follows the central path of a primal-dual
interior-point method. Each player's curvature is made positive first, which turns the steps away
from maxima and saddles.
"""

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import HUGE, KKTSystem
from torch_olf.solver import active_set
from torch_olf.solver.barrier import padded
from torch_olf.solver.best_point import track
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
#: A shifted step shows that only if it promised less than this share of the gap.
SETTLED = 0.1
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
#: A step that a bound cuts to under this share keeps the smoothing from shrinking. Under the
#: second it raises it.
HOLDING, BLOCKED = 0.5, 0.2
#: It then rises by up to this factor, until the gap is what the step promised to gain. While it is
#: at least its first value, the gap also rises to the second multiple of the violation's worth.
#: After a step that the search has cut, the gap is at least the promise over the first factor.
RAISE, WORTH = 10.0, 100.0
#: After a step that the search cuts to under this share, a game takes proximal steps.
GAME_CUT = 0.1
#: A first shift of H aims for a step of this many times the size of x.
REACH = 3.0
#: Variables up to this size take the same shift, and larger ones less in proportion.
ORDINARY = 10.0
#: Multipliers of which less than this share is not due to the shift are replaced by that part.
OWN_SHARE = 0.3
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
        if context.backend.cut_short:
            system = context.linearise(state, iterate)
            step, dual, r = interior_step(system, interior, iterate, size)
        search = LineSearch(context, state, iterate, step, size)
        trial = search.run(dual, r)
        if not context.curved(state):
            state.quadratic = predicted(system, iterate, trial.iterate)
        iterate = trial.iterate
        interior.x, interior.w, interior.slack = iterate.x, iterate.w, trial.slack
        context.record(state, iterate.x, iterate.w)
        track(context, state, iterate)
        adapt(state, search, trial, step)
        next_stage(context, state, search, trial, size)
        watch_growth(context, state, search.origin, iterate)
        if context.first is None and system.stored and not rw.every(state.affine.tried):
            _restart_if_affine(context, state, system, search.origin, iterate)
        if rw.some(state.leader.on_trial):
            # Only Newton's own steps can be trusted to lead to a minimax.
            failed = (step.shift > least) | (interior.damping > 0) | (interior.failures > 0)
            state.update(state.leader.on_trial & failed, stage=Stage.START, x=state.leader.origin)
    return iterate


def _restart_if_affine(
    context: Context, state: State, system: KKTSystem, before: Iterate, after: Iterate
) -> None:
    """After the first step with matrices, give an affine problem the phase that needs them."""
    affine = predicted(system, before, after) & (state.stage == Stage.INTERIOR_POINT)
    if context.rows is None and context.problem.inequality_count and rw.every(affine):
        state.update(affine, stage=Stage.START)
    else:
        state.affine.tried = rw.constant(True, after.x)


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
    diagonals = Diagonals(problem, dual, (iterate.x, iterate.w))
    if follower is not None:
        diagonals.primal, shares = diagonals.primal + follower[0], follower[1]
    elif problem.symmetric:
        # Under one shift for all, a distance of a kilometre would move no faster than an angle.
        sizes = iterate.x.abs().clamp_(min=ORDINARY)
        shares = rw.least(sizes) / sizes
    least = rw.maximum(interior.damping, proximal(interior))
    shifts, rtol = (least, interior.shift), FORCING * TIGHTEN**interior.failures
    step = newton_step(
        system, diagonals, (iterate.R, r), shifts, rtol, REACH * size, shares, interior.monotone
    )
    if problem.symmetric and problem.eq.size and system.stored and rw.some(step.shift > least):
        assert shares is not None
        step = _without_the_shifts_forces(step, iterate, shares)
    return step, dual, r


def _without_the_shifts_forces(step: NewtonStep, iterate: Iterate, shares: Tensor) -> NewtonStep:
    """Take that part out of the equalities' multipliers, where it is most of them.

    Along a chain of constraints those forces add up. Their curvature would need a larger shift.
    """
    count, none = iterate.problem.inequality_count, torch.zeros_like(step.dw)
    _, extra, found = step.diagonals.solve(step.solver, -step.shift * step.dx * shares, none, 0.0)
    extra[..., :count] = 0
    given, own = (rw.norm((iterate.w + dw)[..., count:]) for dw in (step.dw, step.dw + extra))
    return step._replace(dw=rw.where(found & (own < OWN_SHARE * given), step.dw + extra, step.dw))


def proximal(interior: InteriorState) -> rw.Number:
    """Return the shift that holds x back where the barrier would push it along an endless face."""
    return interior.barrier / (interior.radius * interior.radius)


def _smoothed(interior: InteriorState, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """Return the diagonal and the residual of the constraints' rows, with the slacks eliminated."""
    if not (count := interior.slack.shape[-1]):
        return torch.zeros_like(iterate.c), iterate.c
    lam = iterate.w[..., :count] if count < iterate.w.shape[-1] else iterate.w
    slack, pull = interior.slack / lam, lam.reciprocal().mul_(interior.barrier).sub_(interior.room)
    return padded(slack, iterate.c), iterate.c + padded(pull, iterate.c)


def adapt(state: State, search: LineSearch, trial: Trial, step: NewtonStep) -> None:
    """Learn from a step: count failures, and set the next one's smoothing and damping."""
    interior, length, origin = state.interior, trial.length, search.origin
    slow = (length < SLOW_STEP) & (trial.violation > SLOW_SHARE * search.violation)
    failed = (length < SHORT_STEP) | (slow & (trial.violation > origin.problem.precision**0.25))
    level = abs(trial.iterate.cost - origin.cost) < 10 * origin.problem.precision * abs(origin.cost)
    if rw.some(level):  # Where rounding hides the cost, the search accepts anything.
        failed = failed | (level & (trial.iterate.error >= origin.error))
    count = rw.where(failed, rw.where((length < search.allowed) | level, 1.0, MILD), -MILD)
    interior.failures = rw.maximum(interior.failures + count, 0.0)
    _damp(state, search, trial, step)
    if search.count:
        _unblock(interior, search, length)
        gained = origin.cost - trial.iterate.cost > CENTRED * search.count * interior.barrier
        interior.update(gained, radius=rw.maximum(interior.radius, rw.largest(trial.iterate.x)))


def _unblock(interior: InteriorState, search: LineSearch, length: rw.Number) -> None:
    """Raise a smoothing that is too small for the distance still to go.

    The path then hugs a bound, or no barrier curbs a step along which the cost is nearly flat. The
    barrier's own part of a step does not count, or each rise would call for another.
    """
    blocked, cut = search.allowed < BLOCKED, length < search.allowed
    if rw.some(blocked | cut):
        credible = search.size / rw.maximum(search.reach, search.size)  # As far as x is large.
        promise = credible * search.promise / search.count
        worth = WORTH * search.worth * (interior.barrier >= FIRST_BARRIER) / search.count
        wanted = blocked * rw.minimum(rw.maximum(promise, worth), RAISE * interior.barrier)
        wanted = rw.maximum(wanted, cut * promise / RAISE)
        interior.update(wanted > interior.barrier, barrier=wanted)


def _damp(state: State, search: LineSearch, trial: Trial, step: NewtonStep) -> None:
    """Damp the next direction if the search had to cut this one, or if it was of no use."""
    interior, length, origin = state.interior, trial.length, search.origin
    problem, bent = origin.problem, step.shift > rw.maximum(proximal(interior), interior.damping)
    interior.shift = rw.where(step.shift > proximal(interior), step.shift, interior.shift)
    if rw.some(interior.damping > 0):
        relaxed = 0.1 * interior.damping
        interior.damping = relaxed * (relaxed > 1e-4 * rw.largest(trial.iterate.R))
    if rw.some(bent):
        # Where the slope that drives a step is within the tolerance, it only stirs up the rest.
        drive = step.shift * rw.norm(step.dx) * rw.maximum(COST_SLOPE / state.cost_scale, 1.0)
        interior.update(bent & (drive < state.termination.target), damping=10 * step.shift)
    if not problem.symmetric and problem.follows is None:
        # The residual of a problem that is not monotone has minima that are no roots. Proximal
        # steps pass them (Billups and Ferris, 1997).
        interior.update((length < GAME_CUT) & (length < search.allowed), monotone=True)
    if rw.some(cut := length < SHORT_STEP * search.allowed):
        # A tenth of the shift under which a gradient step is as long as the step that was taken.
        taken = search.reach * rw.maximum(length, 1e-2)
        wanted = 0.1 * rw.largest(origin.R) / rw.maximum(taken, problem.precision)
        interior.update(cut, damping=rw.maximum(10 * step.shift, wanted))


def next_stage(
    context: Context, state: State, search: LineSearch, trial: Trial, size: rw.Number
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
    still = search.reach <= 10 * iterate.problem.precision * size
    blind = ((trial.length < SHORT_STEP) & (error < 1)) | still
    ready = (error <= interior.handover) | (blind & (interior.barrier <= interior.handover))
    if rw.some(ready):
        active_set.begin(state, ready, _guess_active(interior, iterate, size))
    if count:
        centring = rw.where(search.allowed < HOLDING, HUGE, error) * rw.no(still)
        unshifted = search.step.shift <= proximal(interior)
        settled = unshifted | (search.promise < SETTLED * count * interior.barrier)
        _shrink(interior, iterate, centring, (trial.length >= FULL_STEP) & settled)
    state.divert((state.steps == CRAWL) & rw.no(state.rescaled), Stage.RESCALING)
    # Multipliers whose rounding drowns the objective only throw x about.
    interior.update(weight * COST_SLOPE * iterate.problem.precision > 1, failures=FAILURES)
    if rw.some(interior.failures >= INFEASIBLE_FAILURES):
        stuck = (trial.violation > context.tol * size) | (interior.failures >= FAILURES)
        stuck = stuck & (interior.failures >= INFEASIBLE_FAILURES)
        state.update(stuck, stage=Stage.RESTORATION)
        state.divert(stuck, Stage.TERMINATION)


def _shrink(interior: InteriorState, iterate: Iterate, error: rw.Number, exact: rw.Flag) -> None:
    within = rw.where(exact, CENTRED_AFTER_FULL_STEP, CENTRED)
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
