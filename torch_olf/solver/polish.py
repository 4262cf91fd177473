"""The polish: Newton steps on S with no smoothing, which end a run and serve a warm start.

With the active constraints known the conditions are smooth equations, so the steps converge
quadratically, also where a constraint is only just active. A wrong guess corrects itself, or the
approach goes on from where it was.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.saddle import HUGE, DenseSaddle, Saddle
from torch_olf.problems.local import COST_SLOPE, Local
from torch_olf.results import Status
from torch_olf.solver.context import Context, Nearby
from torch_olf.solver.newton import Step, System, newton_step, predicted
from torch_olf.solver.start import PATIENCE, STARTS
from torch_olf.solver.state import Stage, State

#: A step makes progress when it leaves at most this share of the error. Newton's method at a
#: multiple root leaves up to 1/e, and ½ at a cusp.
PROGRESS = 0.7
#: After a step that leaves less than this share, its matrix serves up to three corrections.
FAST, CORRECTIONS = 0.1, 3
#: An error this many times the least shows active constraints that cannot hold together.
BLOW_UP = 1e4
#: A small residual counts once the step is this small beside x, or has cut the error this much.
#: Neither happens on the way to infinity, where gradients can vanish too.
SETTLED = 1e-3
#: The rounding floor, in rounding units of the terms of the residual.
FLOOR = 1000
#: A step of more than this many times the size of x has gone astray.
REACH = 10.0
#: The relative residual of a Krylov solve.
FORCING = 1e-3
#: After a failed polish, the approach goes this much further before the next.
POSTPONE = 1e-2
#: Forces this faint, and as much smaller than the user's, call for a new scale.
FAINT = 1e-4


def polish(context: Context, state: State) -> None:
    """Take active-set steps until some row has converged or has given up."""
    local = _enter(context, state)
    error = _error(local)
    fresh = rw.no(rw.finite(state.best))
    state.best = rw.where(fresh, error, state.best)
    # A warm start may be solved already, and so may a point that has just moved onto a vertex.
    ready = (fresh & (state.steps == 0)) | (error == 0)
    if rw.some(ready):
        solved = ready & (context.error(state, local) <= context.tol)
        state.update(solved, stage=Stage.CERTIFY, regular=state.steps > 0)
    far_off = fresh & (state.steps > 0) & (error > COST_SLOPE)
    _give_up(context, state, far_off | rw.no(rw.finite(error)))
    while rw.every(state.stage == Stage.POLISH) and not context.exhausted(state):
        local = _step(context, state, local)
    astray = (state.status == Status.LIMIT_REACHED) & (state.patience < PATIENCE)
    state.update(astray, x=state.inner_x, w=state.inner_w)


def _enter(context: Context, state: State) -> Local:
    """Move onto the active bounds, and drop the multipliers of the other constraints."""
    problem, bounds = context.problem, context.problem.bounds
    if not problem.inequality_count and not bounds.size:
        return context.at(state, state.x, state.w)
    x = state.x
    if bounds.size:
        lower, upper = bounds.split(problem.separate(state.active)[1].to(x.dtype))
        x = torch.where(lower > 0, bounds.lower, torch.where(upper > 0, bounds.upper, x))
    local = _visit(context, state, x, state.w * state.active, context.curved(state))
    undefined = rw.no(rw.finite(local.cost + rw.total(local.R)))
    if bounds.size and rw.some(undefined):
        # As for x·log(x) at 0: stop just short of the bounds.
        gap = 0.5 * _touching(context)
        x = rw.where(undefined, x + (state.x - x).clamp(-gap, gap), x)
        local = _visit(context, state, x, state.w * state.active)
    state.x, state.w = local.x, local.w
    context.remember(local)
    return local


def _touching(context: Context) -> float:
    """Return a distance from the bounds that ``tol`` allows to all of them together."""
    return 0.5 * context.tol / math.sqrt(context.problem.bounds.size + 1)


def _visit(context: Context, state: State, x: Tensor, w: Tensor, twice: bool = False) -> Local:
    """Evaluate a point, with each λ at least 0 and each bound that is touched holding."""
    problem = context.problem
    w[..., : problem.inequality_count].clamp_(min=0)
    local = Local(problem, state.scale, problem.bounds.clip(x), w)
    touched = problem.separate(local.c)[1] >= -_touching(context) if problem.bounds.size else None
    return local.differentiate(twice=twice, holding=touched)


def _error(local: Local) -> rw.Number:
    """Return the norm of the scaled residuals, or NaN where a cost is not finite."""
    R, rest = rw.norm(local.R), rw.norm(local.errors)
    return (R * R + rest * rest) ** 0.5 + 0 * local.cost


def _active(local: Local, active: Tensor) -> Tensor:
    """Keep the constraints that push, and add those that are broken."""
    count = local.problem.inequality_count
    if not count:
        return active
    active = (local.w > 0) | (~active & (local.c > 0))
    active[..., count:] = True
    return active


def _step(context: Context, state: State, local: Local) -> Local:
    saddle, before, curved = context.linearise(state, local), _error(local), context.curved(state)
    active, size = state.active, rw.maximum(rw.largest(local.x), 1.0)
    system = System(context.problem, ~active * local.x.new_full((), HUGE), fixing=True)
    residuals, shifts = (local.R, local.c * active), (0.0 * state.shift,) * 2
    step = newton_step(saddle, system, residuals, shifts, FORCING, REACH * size)
    after = _visit(context, state, local.x + step.dx, (local.w + step.dw) * active)
    if not curved:
        state.quadratic = predicted(saddle, local, after)
    after, error, converged = _correct(context, state, after, (system, step), before)
    context.record(state, after)
    progress = _take_stock(state, after, error, step)

    moved, regular = rw.largest(step.dx) / size, error <= SETTLED * before
    # An inexact solve can cut the error that much while it overlooks a flat variable.
    exact = regular & isinstance(saddle, DenseSaddle)
    done = converged & (exact | (moved <= max(SETTLED, context.tol**0.5)) | rw.no(progress))
    if context.lenient and not rw.every(progress | done):
        done = done | (rw.no(progress) & _at_floor(after, saddle, moved))
    state.update(done, stage=Stage.CERTIFY, regular=regular)
    if curved and rw.every(done & regular):
        drift = rw.largest(after.w - local.w) / rw.maximum(rw.largest(after.w), 1.0)
        context.nearby = Nearby(after, saddle, rw.largest(step.dx) + drift)
    lost = (state.patience < 0) | rw.no(rw.finite(error)) | (moved > REACH)
    _give_up(context, state, lost & rw.no(done))
    state.update(progress & (size > context.far), stage=Stage.DONE, status=Status.UNBOUNDED)
    return after


def _take_stock(state: State, local: Local, error: rw.Number, step: Step) -> rw.Flag:
    """Revise the active set and the patience, and return whether the step made progress."""
    guess, state.active = state.active, _active(local, state.active)
    changed = rw.total(state.active != guess) > 0
    progress = error <= PROGRESS * state.best
    # A new active set may need a few steps, but not if the last left the equations singular.
    singular = (step.shift > 0) | (error > BLOW_UP * state.best)
    state.patience = state.patience - rw.where(singular, PATIENCE + 1, rw.where(changed, 1, 2))
    state.update(progress, best=error, patience=PATIENCE)
    if not local.problem.inequality_count:
        # With no guess to undo, the approach may go on from here.
        state.update(progress, inner_x=local.x, inner_w=local.w)
    return progress


def _correct(
    context: Context, state: State, local: Local, newton: tuple[System, Step], before: rw.Number
) -> tuple[Local, rw.Number, rw.Flag]:
    """Reuse the step's matrix while that pays. Return the point, its error, and if it will do."""
    system, step = newton
    for left in range(CORRECTIONS, -1, -1):
        error, converged = _error(local), context.error(state, local) <= context.tol
        wanted = (error < FAST * before) & rw.no(converged)
        if not (left and rw.some(wanted)):
            break
        wanted = wanted & (rw.total(_active(local, state.active) != state.active) == 0)
        if not rw.some(wanted):
            break
        dx, dw, right = system.solve(step.solver, local.R, local.c * state.active, FORCING)
        wanted, before = wanted & right, error
        x, w = rw.where(wanted, local.x + dx, local.x), rw.where(wanted, local.w + dw, local.w)
        local = _visit(context, state, x, w * state.active)
    return local, error, converged


def _at_floor(local: Local, saddle: Saddle, moved: rw.Number) -> rw.Flag:
    """Return whether the step and each residual are as small as rounding lets them be.

    Each residual is held against its own terms, since the variables may differ in scale.
    """
    problem, x = local.problem, local.x.abs()
    # A variable that is near 0 by chance has the size at which it would matter as much as the rest.
    root = saddle.diagonal.sqrt()
    comparable = (rw.largest(root * x) / root).nan_to_num(0.0, 0.0)
    typical = x.maximum(comparable.maximum(problem.x0.abs()).clamp(max=1))
    (y, _), (general, of_bounds) = problem.separate(local.w), problem.separate(local.errors)
    residuals = torch.cat([local.R, general, of_bounds], -1).abs()
    terms = torch.cat([*saddle.terms(typical, y.abs()), typical[..., problem.bounds.index]], -1)
    excess = (residuals - FLOOR * problem.precision * terms).relu()
    return (rw.total(excess) == 0) & (moved <= problem.precision**0.5)


def _give_up(context: Context, state: State, failed: rw.Flag) -> None:
    """Return to the interior point, which ends the run if it is good enough itself."""
    if not rw.some(failed):
        return
    inner = Local(context.problem, state.scale, state.inner_x, state.inner_w)
    context.remember(inner.differentiate(twice=context.curved(state)))
    handover = state.handover * rw.where(state.steps > 0, POSTPONE, 1.0)
    state.update(failed, stage=Stage.APPROACH, x=inner.x, w=inner.w, handover=handover)
    # A start on a steep slope can leave a scale under which all that remains looks solved.
    faint = rw.maximum(rw.largest(inner.R), rw.largest(inner.w)) < FAINT
    state.update(
        failed & faint & (state.strictness > 1 / FAINT) & (state.starts < STARTS), stage=Stage.START
    )
    state.update(failed & (handover < context.problem.precision**2), stage=Stage.RESTORE)
    state.update(failed & (context.error(state, inner) <= context.tol), stage=Stage.CERTIFY)
