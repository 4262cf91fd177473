"""The phase for a convex quadratic program, or any problem whose conditions are affine.

The first linearisation is then the whole problem, so Mehrotra's predictor and corrector (1992) run
on it alone, with no line search and no call of the callables. The residuals fall at the same rate
as the barrier. That keeps x and the multipliers bounded where the constraints leave no interior
(Haeser, Hinder and Ye, 2021). The active-set phase ends the run on the callables themselves. If
this phase gets nowhere, as when there is no solution, the interior-point phase goes on.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks.subject import unless_refused
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import HUGE, Solve, StoredSystem, negligible
from torch_olf.solver import active_set
from torch_olf.solver.barrier import Rates, centring, padded, to_boundary
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.newton import Diagonals
from torch_olf.solver.state import AffineState, Stage, State

#: The share of the way to the boundary that a step goes.
TO_BOUNDARY = 0.995
#: The active-set phase is tried once the gap is this share of the costs' terms. After it has
#: failed, the gap must fall by the second factor.
HANDOVER, POSTPONE = 1e-5, 1e-2
#: Where the costs' gradient vanishes at the solution, this share of the first stands in for it.
FIRST_SHARE = 1e-3
#: The phase gives up after this many steps that have not halved the residuals between them.
PATIENCE = 15
#: In a batch, the rows that have finished wait until they are this share of all.
FINISHED_SHARE = 0.5
#: The proximal term, per unit of x: this many rounding units, and this share of the barrier.
LEAST_SHIFT, BARRIER_SHIFT = 1e3, 1e-2
#: The callables looked affine near the start. From this many times its size, they are asked again.
FAR = 10.0


class _Model(NamedTuple):
    """The problem from its linearisation, and from R and c at ``x`` with no multipliers."""

    context: Context
    system: StoredSystem
    x: Tensor
    R: Tensor
    c: Tensor

    def at(self, x: Tensor, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the costs' gradient, R and c."""
        problem, bounds = self.context.problem, self.context.problem.bounds
        (bend, moved), (y, of_bounds) = self.system.response(x - self.x), problem.separate(w)
        R = F = self.R + bend
        if problem.constraint_count:
            R = R + self.system.forces(y)
        if not bounds.size:
            return F, R, self.c + moved
        R = bounds.add_forces(R, of_bounds) * (bounds.lower < bounds.upper)
        return F, R, problem.interleave(self.c + moved, bounds.values(x))

    def factor(
        self, dual: Tensor, shift: rw.Number, x: Tensor, w: Tensor
    ) -> tuple[rw.Flag, Diagonals, Solve]:
        """Return whether the curvature is right with next to no shift, and what solves."""
        diagonals = Diagonals(self.context.problem, dual, (x, w))
        right, solver = self.system.factor(diagonals.primal + shift, diagonals.dual)
        return right, diagonals, solver


def prepare(state: State, bare: Iterate) -> None:
    """Let the rows that are affine begin with this phase, from a point in the user's units."""
    problem, rows = bare.problem, state.quadratic & rw.no(state.affine.tried)
    state.affine.running = rows & bool(problem.inequality_count and problem.follows is None)
    if rw.some(state.affine.running):
        R, c = bare.gradient.detach() * state.cost_scale, bare.constraints * state.constraint_scale
        state.affine.update(state.affine.running, origin=bare.x, R=R, c=c)
        state.update(state.affine.running, stage=Stage.PREDICTOR_CORRECTOR)


def predictor_corrector_phase(context: Context, state: State, known: Iterate | None) -> None:
    """Take steps until enough rows are near a solution, or get no further."""
    assert context.first is not None
    phase, count = state.affine, context.problem.inequality_count
    model = _Model(context, context.first.scaled(state.scale), phase.origin, phase.R, phase.c)
    if rw.some(fresh := rw.no(phase.tried)):
        _begin(model, phase, fresh)
        state.update(fresh & _bends_further_out(model, state), quadratic=False)
    phase.running = going = phase.running & state.quadratic
    ready, guess = going & False, state.active_set.active
    while rw.share(going) > 1 - FINISHED_SHARE and not context.exhausted(state):
        near, active = _step(model, phase, going)
        moved = going & phase.running
        x, w = context.problem.bounds.clip(phase.x), phase.w
        if rw.some(moved):
            context.record(state, rw.where(moved, x, state.x), rw.where(moved, w, state.w), moved)
        if rw.some(near):
            ready, guess = ready | near, rw.where(near, padded(active, w, True), guess)
        going = moved & rw.no(near)
    lost = rw.no(phase.running) & (state.stage == Stage.PREDICTOR_CORRECTOR)
    state.update(lost, stage=Stage.INTERIOR_POINT, x=state.interior.x, w=state.interior.w)
    if rw.some(ready):
        active_set.begin(state, ready, guess)
        active_set.soften(state, ready, phase.slack, phase.w[..., :count])


def _begin(model: _Model, phase: AffineState, rows: rw.Flag) -> None:
    """Find Mehrotra's start: the least slacks and multipliers that fit, moved to be positive."""
    problem, none = model.context.problem, torch.zeros_like(phase.w)
    count, least = problem.inequality_count, negligible(1 + model.system.size, phase.x)
    ones = padded(torch.ones_like(phase.slack), none)
    diagonals = Diagonals(problem, HUGE * ones, (model.x, none))
    convex = model.system.factor(diagonals.primal + least, diagonals.dual)[0]
    regular, diagonals, solver = model.factor(ones, least, model.x, none)
    dx, dw, _ = diagonals.solve(solver, 0 * model.R, model.at(model.x, none)[2], 0.0)
    x, slack = model.x + dx, -dw[..., :count]
    w = diagonals.solve(solver, model.at(x, none)[1], none, 0.0)[1]
    floor = problem.precision**0.25
    slack, lam = (v + rw.maximum(-1.5 * rw.least(v), 0.0) for v in (slack, w[..., :count]))
    slack, lam = (v + floor * rw.maximum(rw.largest(v), 1.0) for v in (slack, lam))
    gap = 0.5 * rw.dot(slack, lam)
    slack, w[..., :count] = slack + gap / rw.total(lam), lam + gap / rw.total(slack)
    phase.update(rows, x=x, w=w, slack=slack, running=convex & regular, tried=True)
    phase.update(rows, left=1.0, mark=1.0, patience=PATIENCE, handover=math.inf)


def _bends_further_out(model: _Model, state: State) -> rw.Flag:
    """Return where the costs' gradient is not the model's at a far start, as that of x⁴ is not."""
    problem, phase = model.context.problem, state.affine
    far = phase.running & (rw.largest(phase.x) > FAR * rw.maximum(rw.largest(model.x), 1.0))
    if not rw.some(far):
        return far
    x, none = problem.bounds.inside(rw.where(far, phase.x, model.x)), torch.zeros_like(phase.w)
    there = unless_refused(
        lambda: Iterate(problem, state.scale, x, none).differentiate(twice=False)
    )
    if there is None:
        return far
    miss = there.gradient * state.cost_scale - model.at(x, none)[0]
    terms = rw.largest(model.R) + model.system.size * rw.largest(x)
    return far & rw.no(rw.norm(miss) <= problem.precision**0.5 * terms)


def _step(model: _Model, phase: AffineState, rows: rw.Flag) -> tuple[rw.Flag, Tensor]:
    """Move some rows. Return those near a solution, and which inequalities look active."""
    slack, w, eps = phase.slack, phase.w, model.context.problem.precision
    count, (F, R, c) = slack.shape[-1], model.at(phase.x, w)
    lam, size = w[..., :count], rw.maximum(rw.largest(phase.x), 1.0)
    products = slack * lam
    barrier = rw.total(products) / count
    shift = (LEAST_SHIFT * eps + BARRIER_SHIFT * barrier / size) / size
    regular, diagonals, solver = model.factor(padded(slack / lam, w), shift, phase.x, w)
    _, dw, _ = diagonals.solve(solver, R, c, 0.0)
    predicted = Rates.of(dw[..., :count], lam, 0.0)
    share = centring(predicted, products)
    aims = share * barrier / products - predicted.slack * predicted.lam
    r = c + padded(slack * (aims - share), w) - share * c
    dx, dw, solved = diagonals.solve(solver, (1 - share) * R, r, 0.0)
    rates = Rates.of(dw[..., :count], lam, aims)
    length = rw.minimum(*(to_boundary(part, TO_BOUNDARY) for part in rates))
    hopeful = (phase.patience > 0) & (phase.left > eps * eps)
    phase.update(rows & rw.no(regular & solved & hopeful), running=False)
    rows = rows & phase.running
    phase.update(
        rows,
        x=rw.advance(phase.x, length, dx),
        w=rw.advance(w, length, dw),
        slack=rw.advance(slack, length, slack * rates.slack),
        left=phase.left * (1 - length * (1 - share)),
        patience=phase.patience - 1,
    )
    phase.update(phase.left < 0.5 * phase.mark, mark=phase.left, patience=PATIENCE)
    gap, slopes = rw.dot(phase.slack, phase.w[..., :count]), F.abs() + FIRST_SHARE * model.R.abs()
    terms = rw.dot(slopes, phase.x.abs()) + FIRST_SHARE
    near = rows & (gap <= rw.minimum(phase.handover, max(HANDOVER, eps**0.5) * terms))
    phase.update(near, handover=POSTPONE * gap)
    return near, rates.slack < rates.lam
