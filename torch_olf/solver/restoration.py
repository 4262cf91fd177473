"""The stage after a stall: a fresh start, or the evidence that there is no solution."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks.certificates import conflict, infinite, recedes
from torch_olf.linear import rowwise as rw
from torch_olf.results import Status
from torch_olf.solver.best_point import keep_if_best
from torch_olf.solver.context import Context, Run
from torch_olf.solver.derived import least_violation
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.state import Stage, State

#: The steps of a first restoration, which only has to leave the jam and decides nothing.
FIRST_RESTORATION = 12
#: The starts after which a stall is final. The third is in other units.
STALL_STARTS = 5


class Restored(NamedTuple):
    """A point of least violation: whether it is feasible, or which constraints conflict there."""

    x: Tensor
    steps: rw.Number
    feasible: rw.Flag
    culprits: Tensor


def restore(context: Context, state: State, known: Iterate | None, run: Run) -> None:
    """After a stall, find the nearest point of least violation and start again from there.

    A run on a ray that has no end is unbounded, if its constraints can be met at all.
    """
    problem, subject = context.problem, context.subject
    endless = (state.status == Status.UNBOUNDED) | recedes(subject, subject.start, state.x)
    far = endless | (rw.largest(state.x) > infinite(state.x))
    keep_if_best(context, state, rw.no(far), -1)
    state.update(state.stage == Stage.RESTORATION, stage=Stage.START)
    state.update(far, status=Status.STALLED)
    state.termination.update(state.stage == Stage.START, resume=int(Stage.START))
    state.termination.update(far | (state.starts >= STALL_STARTS), resume=int(Stage.DONE))
    state.stage = state.termination.resume
    # One more start from a restored point must fail too: it may find a way out of a local trap.
    decisive, limit = far | (state.starts > 1), context.max_steps
    if problem.constraint_count:
        if not rw.some(decisive):
            limit = min(limit, int(torch.as_tensor(state.steps).max()) + FIRST_RESTORATION)
        x = rw.where(far, problem.bounds.inside(problem.x0), state.x)
        found = least_violated(context, state, x, limit, run)
        infeasible = decisive & (rw.total(found.culprits) > 0)
        state.steps, endless = found.steps, endless & found.feasible
        state.update(infeasible | rw.no(far), x=found.x, w=torch.zeros_like(state.w))
        state.update(infeasible, stage=Stage.DONE, status=Status.INFEASIBLE)
        state.termination.update(infeasible, culprits=found.culprits)
    state.update(endless, status=Status.UNBOUNDED)
    unsettled = rw.no(endless) & (state.status != Status.INFEASIBLE)
    state.update(unsettled & (state.starts <= 2) & decisive, stage=Stage.RESCALING)


def least_violated(context: Context, state: State, x: Tensor, limit: int, run: Run) -> Restored:
    """Minimise the violation from ``x``, until the steps of ``state`` have reached ``limit``."""
    problem = least_violation(context.problem, x, state.constraint_scale)
    found, _ = run(context.nest(problem, state, limit), x, None, state.steps)
    feasible, culprits = conflict(context.subject, found.x, state.constraint_scale)
    return Restored(found.x, found.steps, feasible, culprits & (found.status == Status.CONVERGED))
