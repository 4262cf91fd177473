"""The first stage: scale the problem at its current point, and put that point inside the bounds."""

import math

import torch
from torch import Tensor

from torch_olf.checks.subject import generic_point, unless_refused
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import generic
from torch_olf.linear.kkt.system import HUGE, Scale, StoredSystem
from torch_olf.results import Status
from torch_olf.solver import active_set, predictor_corrector
from torch_olf.solver.barrier import padded
from torch_olf.solver.context import Context
from torch_olf.solver.interior_point import FIRST_BARRIER
from torch_olf.solver.iterate import COST_SLOPE, Iterate, entry_scales, unit_scale
from torch_olf.solver.memory import Memory
from torch_olf.solver.newton import Diagonals, predicted
from torch_olf.solver.scaling import measure_scale
from torch_olf.solver.state import Stage, State

#: The least first slack and the first λ, in scaled units.
LEAST_SLACK, FIRST_MULTIPLIER = 1e-2, 10.0
#: The most that λ·slack is at first: a far bound must not push.
FIRST_PRODUCT = 10.0
#: After an escape both are this much smaller, or they would push the point back where it was.
AFTER_ESCAPE = 1e-3
#: The share of ``tol`` by which the inequalities are relaxed.
ROOM = 0.25
#: A first estimate of the equalities' multipliers is dropped if it passes this.
LARGEST_ESTIMATE = 1e4


def start(
    context: Context, state: State, warm: Tensor | None, fitted: bool = False
) -> Iterate | None:
    """Begin an interior phase from ``state.x``, or with ``warm`` multipliers the active-set phase.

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
    stored, given = system.stored, state.x
    quadratic, bends = _probe(context, bare, stored)
    # The linearisation is kept per row of the whole batch, so only one of all rows can serve.
    if context.rows is None:
        context.first = stored
    state.quadratic = quadratic & (context.rows is None)
    state.cost_scale, state.constraint_scale = measure_scale(bare, system, bends)
    context.backend.effort.rows = None
    _reset(context, state, bare)
    predictor_corrector.prepare(state, bare)
    if warm is not None:
        warm_start(context, state, state.stage != Stage.DONE, problem.bounds.clip(given), warm)
        return None
    if rw.some(flat := rw.norm(bare.R) <= context.tol):
        state.divert(flat & (bare.error <= context.tol), Stage.TERMINATION)
    if stored is None or rw.every(state.affine.running):
        return None
    iterate = bare.rescaled(state.scale, state.interior.w, stored)
    if problem.eq.size and rw.some(bent := rw.largest(bends[..., problem.ineq.size :]) > 0):
        iterate = bare.rescaled(state.scale, _estimated(iterate, bent), stored)
        iterate.system = None  # It lacks the curvature that those multipliers give.
    state.interior.w = iterate.w
    return iterate


def _probe(context: Context, bare: Iterate, system: StoredSystem | None) -> tuple[rw.Flag, Tensor]:
    """Compare ``system`` with the callables at one more point.

    Returns whether it predicts them, and by how much each constraint's slope differs on the way.
    That is NaN where it is not known.
    """
    problem, unknown = context.problem, (rw.constant(False, bare.x), bare.constraints * math.nan)
    if system is None:
        return unknown
    x, y = generic_point(problem, bare.x), problem.separate(bare.w)
    w = problem.interleave(generic(y[0], 0), y[1])
    there = unless_refused(lambda: Iterate(problem, bare.scale, x, w).differentiate(twice=False))
    if there is None:
        return unknown
    if not problem.constraint_count:
        return predicted(system, bare, there), bare.constraints
    miss = (there.constraints - bare.constraints - system.response(x - bare.x)[1]).abs_()
    terms = bare.constraints.abs() + system.row_sizes * rw.total(x.abs())
    bends = (
        miss * (miss > 100 * problem.precision * terms) / rw.maximum(rw.largest(x - bare.x), 1e-30)
    )
    return predicted(system, bare, there) & (rw.largest(bends) == 0), bends


def _estimated(iterate: Iterate, rows: rw.Flag) -> Tensor:
    """Return the multipliers, with those of the equalities chosen for the least gradient."""
    problem, w = iterate.problem, iterate.w
    assert iterate.system is not None
    dual = padded(torch.full_like(w[..., : problem.inequality_count], HUGE), w)
    diagonals = Diagonals(problem, dual, (iterate.x, w))
    flat = iterate.system.scaled(Scale(0.0, torch.ones_like(iterate.constraints)))
    solver = flat.factor(diagonals.primal + 1, diagonals.dual)[1]
    _, dw, found = diagonals.solve(solver, iterate.R, torch.zeros_like(w), 0.0)
    most = LARGEST_ESTIMATE + rw.total(iterate.R.abs())  # Along a chain the forces add up.
    return rw.where(rows & found & (rw.largest(dw) < most), w + dw, w)


def _reset(context: Context, state: State, bare: Iterate) -> None:
    """Make ``bare``, which is in the user's units, the first interior point."""
    problem, interior, everywhere = context.problem, state.interior, state.stage == Stage.START
    gentle = rw.where(state.status == Status.NOT_OPTIMAL, AFTER_ESCAPE, rw.constant(1.0, bare.x))
    if problem.follows is not None:
        _choose_phase(state, bare.x)
    # After a stall, every other start of a game takes proximal steps from the first.
    monotone = (state.starts % 2 == 1) & (state.status != Status.NOT_OPTIMAL)
    monotone = monotone & (not problem.symmetric and problem.follows is None)
    none = torch.zeros_like(bare.w)
    state.x, state.w, state.starts = bare.x, none, state.starts + 1
    state.update(everywhere, stage=Stage.INTERIOR_POINT, status=Status.STALLED)
    state.active_set.update(everywhere, regular=False)
    state.termination.update(everywhere, target=COST_SLOPE * context.tol, anchor=bare.x)
    interior.update(
        everywhere,
        x=bare.x,
        w=none,
        barrier=FIRST_BARRIER * gentle * (problem.inequality_count > 0),
        radius=rw.maximum(rw.largest(bare.x), 1.0),
        handover=active_set.FIRST_HANDOVER * gentle,
        funnel=math.inf,
        shift=0.0,
        damping=0.0,
        failures=0.0,
        monotone=monotone,
    )
    general, count = problem.ineq.size, problem.inequality_count
    if not count:
        return
    # Each inequality gets a positive slack and multiplier, whether it holds or not.
    rows = entry_scales(problem, state.scale)[..., :count]
    interior.slack = bare.c[..., :count].abs() * rows
    interior.slack[..., :general].clamp_(min=LEAST_SLACK)
    lam = (FIRST_PRODUCT * gentle / interior.slack).clamp(max=FIRST_MULTIPLIER)
    interior.w = padded(lam, none)
    interior.balance = interior.slack / lam
    interior.room = ROOM * context.tol / max(general, 1) ** 0.5 * rows.clamp(max=1)
    interior.room[..., general:] = 0


def _choose_phase(state: State, x: Tensor) -> None:
    """Try a leader's problem by joint steps first. After that, nest unless nesting has stalled."""
    leader, first = state.leader, state.starts == 0
    stalled = leader.nested & (state.interior.failures > 0) & (state.status != Status.NOT_OPTIMAL)
    leader.nested, leader.on_trial, leader.origin = rw.no(first | stalled), first, x
    leader.daring = rw.constant(1.0, x)


def resume(context: Context, state: State, multipliers: Tensor, memory: Memory) -> None:
    """Start warm in an earlier solve's units, and with its last linearisation while that serves."""
    state.cost_scale, state.constraint_scale = memory.scale
    context.first, x = memory.system, context.problem.bounds.clip(state.x)
    state.quadratic = rw.constant(memory.system is not None, x)
    state.termination.update(state.starts == 0, target=COST_SLOPE * context.tol, anchor=x)
    warm_start(context, state, state.starts == 0, x, multipliers)
    state.interior.x, state.interior.w = x, state.w


def warm_start(
    context: Context, state: State, rows: rw.Flag, x: Tensor, multipliers: Tensor
) -> None:
    """Send some rows straight to the active-set phase, from a solution in the user's units."""
    problem, scale = context.problem, state.scale
    w = multipliers * scale.costs / entry_scales(problem, scale)
    active_set.begin(state, rows, Iterate(problem, scale, x, w).binding())
    state.update(rows, x=x, w=w)
