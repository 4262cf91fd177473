"""The active-set phase: Newton steps with no smoothing, which end a run and serve a warm start.

With the active constraints known the conditions are smooth equations, so the steps converge
quadratically, also where a constraint is only just active. A wrong guess corrects itself, or the
interior-point phase goes on from where it was.
"""

import math

import torch
from torch import Tensor

from torch_olf.checks.neighbourhood import SMALLEST
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import HUGE, KKTSystem
from torch_olf.results import Status
from torch_olf.solver.barrier import padded
from torch_olf.solver.best_point import track
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import CONSTRAINT_SLOPE, COST_SLOPE, Iterate
from torch_olf.solver.newton import SHIFT_DECAY, Diagonals, NewtonStep, newton_step, predicted
from torch_olf.solver.state import Stage, State
from torch_olf.solver.termination import STARTS, looks_like_rounding, looks_solved, watch_growth

#: Steps in a row that may change the active set without lowering the error.
PATIENCE = 2
#: A step makes progress when it leaves at most this share of the error. Newton's method at a
#: multiple root leaves up to 1/e, and ½ at a cusp.
PROGRESS = 0.7
#: After a step that leaves less than this share, its matrix serves one correction. More would
#: spare no Hessian, since the test of curvature needs a recent one.
FAST = 0.1
#: An error this many times the least shows active constraints that cannot hold together.
BLOW_UP = 1e4
#: A step that leaves less than this share of the error converged quadratically.
QUADRATIC = 1e-3
#: A step of more than this many times the size of x has gone astray.
REACH = 10.0
#: The relative residual of a Krylov solve.
FORCING = 1e-3
#: After this phase has failed, the other goes this much further before the next try.
POSTPONE = 1e-2
#: The error at which it is first tried.
FIRST_HANDOVER = 1.0
#: Softened steps keep a barrier of this multiple of its rounding, or this share of the last.
ABOVE_ROUNDING, MOST_SOFTNESS = 1e3, 1e-2
#: Forces this faint, and as much smaller than the user's, call for a new scale.
FAINT = 1e-4


def begin(state: State, rows: rw.Flag, active: Tensor) -> None:
    """Send some rows to this phase, with a guess of their active constraints."""
    state.update(rows, stage=Stage.ACTIVE_SET)
    dual = ~active * state.x.new_full((), HUGE)
    state.active_set.update(rows, active=active, dual=dual, best=math.inf, patience=PATIENCE)


def soften(state: State, rows: rw.Flag, slack: Tensor, lam: Tensor) -> None:
    """Let the steps of some rows change an interior point's slacks and λ by the least share.

    Where x or the multipliers are not unique, that keeps their signs (Mehrotra and Ye, 1993). It is
    the interior point's own matrix, with the barrier made as small as rounding allows.
    """
    phase, count = state.active_set, slack.shape[-1]
    forces = rw.maximum(CONSTRAINT_SLOPE * rw.largest(lam), COST_SLOPE)
    rounding = torch.finfo(slack.dtype).eps * rw.maximum(rw.largest(state.x), 1.0) * forces
    share = rw.minimum(ABOVE_ROUNDING * rounding * count / rw.dot(slack, lam), MOST_SOFTNESS)
    dual = slack / lam * torch.where(phase.active[..., :count], share, 1 / share)
    phase.update(rows, dual=padded(dual, phase.dual))


def active_set_phase(context: Context, state: State, known: Iterate | None) -> Iterate:
    """Take active-set steps until some row is worth judging, or has given up."""
    phase, iterate = state.active_set, _enter(context, state, known)
    error, fresh = iterate.error, rw.no(rw.finite(phase.best))
    phase.best = rw.where(fresh, error, phase.best)
    # A warm start may be solved already, and so may a point that has just moved onto a vertex.
    if rw.some(ready := fresh & ((state.steps == 0) | (error == 0))):
        phase.update(ready, regular=state.steps > 0)
        state.divert(ready & looks_solved(context, state, iterate), Stage.TERMINATION)
    lost = (fresh & (state.steps > 0) & (error > COST_SLOPE)) | rw.no(rw.finite(error))
    iterate = _give_up(context, state, lost | (phase.patience < 0)) or iterate
    while rw.every(state.stage == Stage.ACTIVE_SET) and not context.exhausted(state):
        iterate = _step(context, state, iterate)
    astray = (state.status == Status.LIMIT_REACHED) & (phase.patience < PATIENCE)
    state.update(astray, x=state.interior.x, w=state.interior.w)
    return iterate


def _enter(context: Context, state: State, known: Iterate | None) -> Iterate:
    """Move onto the active bounds, and drop the multipliers of the other constraints."""
    problem, bounds = context.problem, context.problem.bounds
    if not problem.inequality_count and not bounds.size:
        return context.at(state, state.x, state.w, known)
    x = state.x
    if bounds.size:
        lower, upper = bounds.split(problem.separate(state.active_set.active)[1].to(x.dtype))
        x = torch.where(lower > 0, bounds.lower, torch.where(upper > 0, bounds.upper, x))
    iterate = _visit(context, state, x, state.w * state.active_set.active)
    undefined = rw.no(rw.finite(iterate.cost + rw.total(iterate.R)))
    if bounds.size and rw.some(undefined):
        # As for x·log(x) at 0: stop just short of the bounds.
        gap = 0.5 * _touching(context) * context.subject.start.abs().clamp(SMALLEST, 1)
        x = rw.where(undefined, x + (state.x - x).clamp(-gap, gap), x)
        iterate = _visit(context, state, x, state.w * state.active_set.active)
    state.x, state.w = iterate.x, iterate.w
    return iterate


def _touching(context: Context) -> float:
    """Return a distance from the bounds that ``tol`` allows to all of them together."""
    return 0.5 * context.tol / math.sqrt(context.problem.bounds.size + 1)


def _visit(context: Context, state: State, x: Tensor, w: Tensor) -> Iterate:
    """Evaluate a point, with each λ at least 0 and each bound that is touched holding."""
    problem = context.problem
    w[..., : problem.inequality_count].clamp_(min=0)
    iterate = Iterate(problem, state.scale, problem.bounds.clip(x), w)
    touched = problem.separate(iterate.c)[1] >= -_touching(context) if problem.bounds.size else None
    return iterate.differentiate(twice=context.curved(state), holding=touched)


def _active(iterate: Iterate, active: Tensor) -> Tensor:
    """Keep the constraints that push, and add those that are broken."""
    count = iterate.problem.inequality_count
    if not count:
        return active
    active = (iterate.w > 0) | (~active & (iterate.c > 0))
    active[..., count:] = True
    return active


def _step(context: Context, state: State, iterate: Iterate) -> Iterate:
    phase, curved = state.active_set, context.curved(state)
    system, active = context.linearise(state, iterate), phase.active
    size = rw.maximum(rw.largest(iterate.x), 1.0)
    dual = phase.dual if system.stored else ~active * iterate.x.new_full((), HUGE)
    diagonals = Diagonals(context.problem, dual, (iterate.x, iterate.w), active)
    # Tries that keep failing point to a solution that is not isolated. A shift of the error's size
    # keeps Newton's rate there (Yamashita and Fukushima, 2001). It is taken only if the curvature
    # needs one: it would stop a step along a flat valley, and leave a gradient that looks solved.
    late = (state.starts > 0) & (state.interior.handover < POSTPONE * FIRST_HANDOVER / 2)
    allowed = SHIFT_DECAY * (late * iterate.error / size)
    residuals, shifts = (iterate.R, iterate.c * active), (0.0 * allowed, allowed)
    step = newton_step(system, diagonals, residuals, shifts, FORCING, REACH * size)
    after = _visit(context, state, iterate.x + step.dx, (iterate.w + step.dw) * active)
    if not curved:
        state.quadratic = predicted(system, iterate, after)
    after, solved = _correct(context, state, after, (diagonals, step), iterate.error)
    context.record(state, after.x, after.w)
    track(context, state, after)
    progress = _take_stock(state, after, step.shift > allowed)
    phase.regular, moved = after.error <= QUADRATIC * iterate.error, rw.largest(step.dx)
    astray = rw.no(rw.finite(after.error)) | (moved > REACH * size)
    phase.update(astray, patience=-1)
    state.divert(solved, Stage.TERMINATION)
    if not rw.every(progress | solved):
        _ask_about_rounding(context, state, rw.no(progress | solved), (iterate, after), system)
    watch_growth(context, state, iterate, after, progress)
    lost = (phase.patience < 0) & (state.stage == Stage.ACTIVE_SET)
    return _give_up(context, state, lost) or after


def _ask_about_rounding(
    context: Context, state: State, rows: rw.Flag, ends: tuple[Iterate, Iterate], system: KKTSystem
) -> None:
    """Have the better end of a step that got nowhere judged, if rounding may be the cause."""
    before, after = ends
    back = rw.no(after.error <= before.error)
    floors = [looks_like_rounding(context, end, system) for end in ends]
    rows = rows & rw.where(back, *floors) & (not context.strict)
    state.update(rows & back, x=before.x, w=before.w)
    state.divert(rows, Stage.TERMINATION)


def _take_stock(state: State, iterate: Iterate, shifted: rw.Flag) -> rw.Flag:
    """Revise the active set and the patience, and return whether the step made progress."""
    phase, error = state.active_set, iterate.error
    guess, phase.active = phase.active, _active(iterate, phase.active)
    changed = rw.total(phase.active != guess) > 0
    if rw.some(changed):
        phase.dual = phase.dual.where(phase.active == guess, guess * iterate.x.new_full((), HUGE))
    progress = error < PROGRESS * phase.best
    # A new active set may need a few steps, but not if the last left the equations singular.
    singular = shifted | (error > BLOW_UP * phase.best)
    phase.patience = phase.patience - rw.where(singular, PATIENCE + 1, rw.where(changed, 1, 2))
    phase.update(progress, best=error, patience=PATIENCE)
    if not iterate.problem.inequality_count:
        # With no guess to undo, the interior-point phase may go on from here.
        state.interior.update(progress, x=iterate.x, w=iterate.w)
    return progress


def _correct(
    context: Context,
    state: State,
    iterate: Iterate,
    newton: tuple[Diagonals, NewtonStep],
    before: rw.Number,
) -> tuple[Iterate, rw.Flag]:
    """Reuse the step's matrix if that pays. Return the point, and whether it looks solved."""
    (diagonals, step), active = newton, state.active_set.active
    solved = looks_solved(context, state, iterate)
    wanted = (iterate.error < FAST * before) & rw.no(solved)
    if rw.some(wanted):
        wanted = wanted & (rw.total(_active(iterate, active) != active) == 0)
    if not rw.some(wanted):
        return iterate, solved
    dx, dw, right = diagonals.solve(step.solver, iterate.R, iterate.c * active, FORCING)
    wanted, x, w = wanted & right, iterate.x, iterate.w
    x, w = rw.where(wanted, x + dx, x), rw.where(wanted, w + dw, w)
    iterate = _visit(context, state, x, w * active)
    return iterate, looks_solved(context, state, iterate)


def _back_to_the_model(context: Context, state: State, rows: rw.Flag) -> None:
    """Return to the predictor-corrector phase, by way of the judge if its point may do."""
    x, w = context.problem.bounds.clip(state.affine.x), state.affine.w
    state.update(rows, stage=Stage.PREDICTOR_CORRECTOR, x=x, w=w)
    inner, system = context.at(state, state.x, state.w), context.known_system(state.scale)
    assert system is not None
    track(context, state, inner)
    floor = looks_like_rounding(context, inner, system) & (not context.strict)
    state.divert(rows & (floor | looks_solved(context, state, inner)), Stage.TERMINATION)


def _give_up(context: Context, state: State, failed: rw.Flag) -> Iterate | None:
    """Return to the interior point, which ends the run if it is good enough itself."""
    if not rw.some(failed):
        return None
    interior = state.interior
    if rw.some(unstarted := failed & (state.starts == 0)):
        state.update(unstarted, stage=Stage.START, x=interior.x, w=interior.w)
        failed = failed & rw.no(unstarted)
    if rw.some(affine := failed & state.affine.running):
        _back_to_the_model(context, state, affine)
        failed = failed & rw.no(affine)
    if not rw.some(failed):
        return None
    inner = context.at(state, interior.x, interior.w)
    handover = interior.handover * rw.where(state.steps > 0, POSTPONE, 1.0)
    interior.update(failed, handover=handover)
    state.update(failed, stage=Stage.INTERIOR_POINT, x=inner.x, w=inner.w)
    # A start on a steep slope can leave a scale under which all that remains looks solved.
    faint = rw.maximum(rw.largest(inner.R), rw.largest(inner.w)) < FAINT
    state.update(
        failed & faint & (state.cost_scale < FAINT) & (state.starts < STARTS), stage=Stage.START
    )
    stuck = handover < context.problem.precision**2
    state.update(failed & stuck, stage=Stage.RESTORATION)
    state.divert(failed & (stuck | looks_solved(context, state, inner)), Stage.TERMINATION)
    return inner
