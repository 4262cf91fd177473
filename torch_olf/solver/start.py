"""The first stage: scale the problem at its current point, and put that point inside the bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.saddle import DenseSaddle, Saddle
from torch_olf.problems.local import Local, Scale, measure_scale
from torch_olf.problems.problem import Problem
from torch_olf.results import Status
from torch_olf.solver.context import Context
from torch_olf.solver.state import Stage, State

#: The first smoothing, the least first slack and the first λ, in scaled units.
FIRST_BARRIER, LEAST_SLACK, FIRST_MULTIPLIER = 0.1, 1e-2, 10.0
#: The most that λ·slack is at first: a far bound must not push.
FIRST_PRODUCT = 10.0
#: After an escape both are this much smaller, or they would push the point back where it was.
AFTER_ESCAPE = 1e-3
#: The share of ``tol`` by which the inequalities are relaxed.
ROOM = 0.25
#: The error at which the polish is first tried.
FIRST_HANDOVER = 1.0
#: Polish steps in a row that may change the active set without lowering the error.
PATIENCE = 2
#: Fresh starts after a stall, and in all, escapes from false solutions included.
STALL_STARTS, STARTS = 4, 12


def initial_state(problem: Problem, x: Tensor) -> State:
    """Return a state at ``x`` that waits for its first stage."""
    w = x.new_zeros(*x.shape[:-1], problem.state_size - problem.size)
    lam = w[..., : problem.inequality_count]
    zero, one, count = rw.constant(0.0, x), rw.constant(1.0, x), rw.constant(0, x)
    return State(
        stage=count + Stage.START,
        status=count + Status.STALLED,
        steps=count,
        x=x,
        w=w,
        cost_scale=one,
        constraint_scale=Scale.unit(problem).constraints,
        strictness=one,
        multiplier_units=w,
        constraint_units=w,
        quadratic=rw.constant(False, x),
        inner_x=x,
        inner_w=w,
        slack=lam,
        room=lam,
        balance=lam,
        barrier=zero,
        handover=zero,
        funnel=zero,
        shift=zero,
        damping=zero,
        failures=zero,
        active=w.bool(),
        best=zero,
        patience=count,
        regular=rw.constant(False, x),
        kept=torch.cat([x, w], -1),
        kept_violation=zero + math.inf,
        kept_merit=zero + math.inf,
        starts=count,
        player=count - 1,
    )


def start(context: Context, state: State, warm: Tensor | None = None) -> None:
    """Begin an approach from ``state.x``; with ``warm`` multipliers, try the polish first."""
    problem = context.problem
    x, none = problem.bounds.inside(state.x), torch.zeros_like(state.w)
    local = Local(problem, Scale.unit(problem), x, none).differentiate(twice=True)
    defined = rw.finite(local.cost + rw.total(local.c) + rw.total(local.R))
    if not rw.every(defined):
        state.update(rw.no(defined), stage=Stage.DONE, status=Status.NON_FINITE)
        return
    saddle = context.algebra.linearise(local)
    # The linearisation is kept per row of the whole batch, so only the very first one can serve.
    first = context.rows is None and rw.every(state.starts == 0)
    if first and isinstance(saddle, DenseSaddle):
        context.first = saddle
    context.algebra.effort.rows = None
    given, natural = state.x, _rescale(state, local, saddle)
    _reset(context, state, local, quadratic=first and context.first is not None)
    if warm is not None:
        _warm(context, state, problem.bounds.clip(given), warm)
    elif rw.some(flat := rw.norm(local.R) <= context.tol * natural):
        solved = context.error(state, context.at(state, x, none)) <= context.tol
        state.update(flat & solved, stage=Stage.CERTIFY)
    elif isinstance(saddle, DenseSaddle):
        context.remember(local.rescaled(state.scale, state.inner_w, saddle))


def _rescale(state: State, local: Local, saddle: Saddle) -> rw.Number:
    """Set the scale, and return the costs' natural unit: their slope or curvature, up to 1."""
    state.cost_scale, state.constraint_scale = measure_scale(local, saddle)
    natural = rw.maximum(rw.largest(local.R), saddle.size)
    natural = rw.where(natural > 0, rw.minimum(natural, 1.0), 1.0)
    state.strictness = 1 / rw.maximum(state.cost_scale * natural, torch.finfo(local.x.dtype).tiny)
    return natural


def _reset(context: Context, state: State, local: Local, *, quadratic: bool) -> None:
    """Make ``local``, which is in the user's units, the first point of an approach."""
    problem, rows = context.problem, state.scale.entries(context.problem)
    gentle = rw.where(state.status == Status.NOT_OPTIMAL, AFTER_ESCAPE, rw.constant(1.0, local.x))
    state.x, state.w, state.starts = local.x, local.w, state.starts + 1
    state.update(
        state.stage == Stage.START,
        stage=Stage.APPROACH,
        status=Status.STALLED,
        quadratic=quadratic,
        barrier=FIRST_BARRIER * gentle * (problem.inequality_count > 0),
        handover=FIRST_HANDOVER * gentle,
        funnel=math.inf,
        shift=0.0,
        damping=0.0,
        failures=0.0,
        regular=False,
    )
    if problem.constrained:
        small = rows.clamp(max=1)
        state.multiplier_units = (small * state.strictness).maximum(rows / state.cost_scale)
        state.constraint_units = small.reciprocal()
    _interior_point(context, state, local.c * rows, FIRST_PRODUCT * gentle)


def _warm(context: Context, state: State, x: Tensor, multipliers: Tensor) -> None:
    """Send an earlier solution straight to the polish."""
    problem, scale, everywhere = context.problem, state.scale, state.stage == Stage.APPROACH
    state.x, state.w = x, multipliers * scale.costs / scale.entries(problem)
    active = Local(problem, scale, state.x, state.w).binding(0.0)
    state.update(everywhere, stage=Stage.POLISH, active=active, best=math.inf, patience=PATIENCE)
    if problem.constraint_count:
        # The first linearisation has no multipliers, and so none of the constraints' curvature.
        state.update(everywhere, quadratic=False)


def _interior_point(context: Context, state: State, c: Tensor, product: rw.Number) -> None:
    """Give each inequality a positive slack and multiplier, whether it holds or not."""
    general, count = context.problem.ineq.size, context.problem.inequality_count
    state.inner_x, state.inner_w = state.x, state.w
    if not count:
        return
    state.slack = c[..., :count].abs()
    state.slack[..., :general].clamp_(min=LEAST_SLACK)
    lam = (product / state.slack).clamp(max=FIRST_MULTIPLIER)
    state.inner_w = torch.constant_pad_nd(lam, (0, c.shape[-1] - count))
    state.balance = state.slack / lam
    state.room = ROOM * context.tol / max(general, 1) ** 0.5 / state.constraint_units[..., :count]
    state.room[..., general:] = 0
