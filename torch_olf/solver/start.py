"""The first stage: scale the problem at its current point, and put that point inside the bounds."""

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.results import Status
from torch_olf.solver import active_set
from torch_olf.solver.context import Context
from torch_olf.solver.interior_point import FIRST_BARRIER
from torch_olf.solver.iterate import COST_SLOPE, Iterate, entry_scales, measure_scale, unit_scale
from torch_olf.solver.state import Stage, State

#: The least first slack and the first λ, in scaled units.
LEAST_SLACK, FIRST_MULTIPLIER = 1e-2, 10.0
#: The most that λ·slack is at first: a far bound must not push.
FIRST_PRODUCT = 10.0
#: After an escape both are this much smaller, or they would push the point back where it was.
AFTER_ESCAPE = 1e-3
#: The share of ``tol`` by which the inequalities are relaxed.
ROOM = 0.25
#: The error at which the active-set phase is first tried.
FIRST_HANDOVER = 1.0


def start(
    context: Context, state: State, warm: Tensor | None, fitted: bool = False
) -> Iterate | None:
    """Begin the interior-point phase from ``state.x``, or with ``warm`` multipliers the other.

    A point that is ``fitted`` is known to be near a solution, and only just leaves its bounds.
    """
    problem = context.problem
    # A bound's magnitude hints at the scale, but must not undo what an earlier run has found.
    relative = rw.where(state.steps > 0, problem.precision**0.25, rw.constant(1.0, state.x))
    x, none = problem.bounds.inside(state.x, relative), torch.zeros_like(state.w)
    if fitted and problem.bounds.size:
        # A margin that suits variables of size 1 would ruin a rate of 1e-8 that must be positive.
        on_bound = (state.x <= problem.bounds.lower) | (state.x >= problem.bounds.upper)
        x = torch.where(on_bound, state.x.lerp(x, problem.precision**0.25), state.x)
    bare = Iterate(problem, unit_scale(problem), x, none).differentiate(twice=True)
    defined = rw.finite(bare.cost + rw.total(bare.c) + rw.total(bare.R))
    if not rw.every(defined):
        state.update(rw.no(defined), stage=Stage.DONE, status=Status.NON_FINITE)
        return None
    system = bare.linearise(context.backend)
    # The linearisation is kept per row of the whole batch, so only the very first one can serve.
    if first := context.rows is None and rw.every(state.starts == 0):
        context.first = system.stored
    given = state.x
    state.cost_scale, state.constraint_scale = measure_scale(bare, system)
    context.backend.effort.rows = None
    _reset(context, state, bare, quadratic=first and context.first is not None)
    if warm is not None:
        warm_start(context, state, state.stage != Stage.DONE, problem.bounds.clip(given), warm)
        return None
    if rw.some(flat := rw.norm(bare.R) <= context.tol):
        state.divert(flat & (bare.error <= context.tol), Stage.TERMINATION)
    stored = system.stored
    return None if stored is None else bare.rescaled(state.scale, state.interior.w, stored)


def _reset(context: Context, state: State, bare: Iterate, *, quadratic: bool) -> None:
    """Make ``bare``, which is in the user's units, the first interior point."""
    problem, interior, everywhere = context.problem, state.interior, state.stage == Stage.START
    gentle = rw.where(state.status == Status.NOT_OPTIMAL, AFTER_ESCAPE, rw.constant(1.0, bare.x))
    if problem.follows is not None:
        _choose_phase(state, bare.x)
    state.x, state.w, state.starts = bare.x, bare.w, state.starts + 1
    state.update(everywhere, stage=Stage.INTERIOR_POINT, status=Status.STALLED, quadratic=quadratic)
    state.active_set.update(everywhere, regular=False)
    state.termination.update(everywhere, target=COST_SLOPE * context.tol, anchor=bare.x)
    interior.update(
        everywhere,
        x=bare.x,
        w=bare.w,
        barrier=FIRST_BARRIER * gentle * (problem.inequality_count > 0),
        radius=rw.maximum(rw.largest(bare.x), 1.0),
        handover=FIRST_HANDOVER * gentle,
        funnel=math.inf,
        shift=0.0,
        damping=0.0,
        failures=0.0,
    )
    general, count = problem.ineq.size, problem.inequality_count
    if not count:
        return
    # Each inequality gets a positive slack and multiplier, whether it holds or not.
    rows = entry_scales(problem, state.scale)[..., :count]
    interior.slack = bare.c[..., :count].abs() * rows
    interior.slack[..., :general].clamp_(min=LEAST_SLACK)
    lam = (FIRST_PRODUCT * gentle / interior.slack).clamp(max=FIRST_MULTIPLIER)
    interior.w = torch.constant_pad_nd(lam, (0, bare.c.shape[-1] - count))
    interior.balance = interior.slack / lam
    interior.room = ROOM * context.tol / max(general, 1) ** 0.5 * rows.clamp(max=1)
    interior.room[..., general:] = 0


def _choose_phase(state: State, x: Tensor) -> None:
    """Try a leader's problem by joint steps first. After that, nest unless nesting has stalled."""
    leader, first = state.leader, state.starts == 0
    stalled = leader.nested & (state.interior.failures > 0) & (state.status != Status.NOT_OPTIMAL)
    leader.nested, leader.on_trial, leader.origin = rw.no(first | stalled), first, x
    leader.daring = rw.constant(1.0, x)


def warm_start(
    context: Context, state: State, rows: rw.Flag, x: Tensor, multipliers: Tensor
) -> None:
    """Send some rows straight to the active-set phase, from a solution in the user's units."""
    problem, scale = context.problem, state.scale
    w = multipliers * scale.costs / entry_scales(problem, scale)
    active_set.begin(state, rows, Iterate(problem, scale, x, w).binding())
    state.update(rows, x=x, w=w)
    if problem.constraint_count:
        # The first linearisation has no multipliers, and so none of the constraints' curvature.
        state.update(rows, quadratic=False)
