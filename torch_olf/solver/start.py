"""The first stage: scale the problem at its current point, and put that point inside the bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.saddle import DenseSaddle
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
        quadratic=rw.constant(False, x),
        inner_x=x,
        inner_w=w,
        slack=w[..., : problem.inequality_count],
        room=w[..., : problem.inequality_count],
        balance=w[..., : problem.inequality_count],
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
    problem, count = context.problem, context.problem.inequality_count
    x, none = problem.bounds.inside(state.x), torch.zeros_like(state.w)
    local = Local(problem, Scale.unit(problem), x, none).differentiate(twice=True)
    defined = rw.finite(local.cost + rw.total(local.c) + rw.total(local.R))
    if not rw.every(defined):
        state.update(rw.no(defined), stage=Stage.DONE, status=Status.NON_FINITE)
        return
    saddle = context.algebra.linearise(local)
    scale = measure_scale(local, saddle)
    # The linearisation is kept per row of the whole batch, so only the very first one can serve.
    reusable = isinstance(saddle, DenseSaddle) and context.rows is None
    reusable = reusable and rw.every(state.starts == 0)
    if reusable:
        context.first = saddle  # type: ignore[assignment]
    context.algebra.effort.rows = None
    natural = rw.maximum(rw.largest(local.R), saddle.size)
    natural = rw.where(natural > 0, rw.minimum(natural, 1.0), 1.0)
    given, rows = state.x, scale.entries(problem)
    state.cost_scale, state.constraint_scale = scale
    gentle = rw.where(state.status == Status.NOT_OPTIMAL, AFTER_ESCAPE, 1.0) + 0 * scale.costs
    state.x, state.w, state.starts = x, none, state.starts + 1
    state.update(
        defined,
        stage=Stage.APPROACH,
        status=Status.STALLED,
        strictness=1 / rw.maximum(scale.costs * natural, torch.finfo(x.dtype).tiny),
        quadratic=reusable,
        barrier=FIRST_BARRIER * gentle * (count > 0),
        handover=FIRST_HANDOVER * gentle,
        funnel=math.inf,
        shift=0.0,
        damping=0.0,
        regular=False,
        failures=0.0,
    )
    _interior_point(context, state, local.c * rows, rows, FIRST_PRODUCT * gentle)
    if warm is not None:
        state.x, state.w = problem.bounds.clip(given), warm * scale.costs / rows
        active = state.w > (-Local(problem, scale, state.x, state.w).c).clamp(min=0)
        active[..., count:] = True
        # The first linearisation has no multipliers, and so none of the constraints' curvature.
        state.update(defined, quadratic=reusable and not problem.constraint_count)
        state.update(defined, stage=Stage.POLISH, active=active, best=math.inf, patience=PATIENCE)
    elif rw.some(flat := rw.norm(local.R) <= context.tol * natural):
        solved = context.error(state, context.at(state, x, none)) <= context.tol
        state.update(flat & solved, stage=Stage.CERTIFY)
    elif isinstance(saddle, DenseSaddle):
        context.remember(local.rescaled(scale, state.inner_w, saddle))


def _interior_point(
    context: Context, state: State, c: Tensor, rows: Tensor, product: rw.Number
) -> None:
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
    state.room = ROOM * context.tol / max(general, 1) ** 0.5 * rows[..., :count].clamp(max=1)
    state.room[..., general:] = 0
