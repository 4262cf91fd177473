"""The stage after a stall: a fresh start, or the evidence that there is no solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks.certificates import conflict, infinite, recedes
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.choice import Kind
from torch_olf.results import Status
from torch_olf.solver.best_point import keep_if_best
from torch_olf.solver.context import Context, Run
from torch_olf.solver.derived import elastic, least_violation
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.state import Stage, State

#: The steps of a first restoration, which only has to leave the jam and decides nothing.
FIRST_RESTORATION = 12
#: The starts after which other units are tried, and after which a stall is final.
RESCALE_STARTS, STALL_STARTS = 3, 4


class Restored(NamedTuple):
    """A point of least violation: whether it is feasible, or which constraints conflict there."""

    x: Tensor
    feasible: rw.Flag
    culprits: Tensor


def restore(context: Context, state: State, known: Iterate | None, run: Run) -> None:
    """After a stall, find the nearest point of least violation and start again from there.

    A run on a ray that has no end is unbounded, if its constraints can be met at all.
    """
    problem, subject = context.problem, context.subject
    if context.backend.retreat():  # Inexact steps may be all that is wrong.
        keep_if_best(context, state, state.status != Status.UNBOUNDED, -1)
        state.update(state.stage == Stage.RESTORATION, stage=Stage.START, x=subject.start)
        return
    endless = (state.status == Status.UNBOUNDED) | recedes(subject, subject.start, state.x)
    far = endless | (rw.largest(state.x) > infinite(state.x))
    keep_if_best(context, state, rw.no(far), -1)
    state.update(state.stage == Stage.RESTORATION, stage=Stage.START)
    state.update(far, status=Status.STALLED)
    state.update(far | (state.starts >= STALL_STARTS), stage=Stage.DONE)
    infeasible = False
    if problem.constraint_count and not problem.always_feasible:
        # One more start from a restored point must fail too: it may find a way out of a local trap.
        decisive = far | (state.starts > 1)
        found = _restored(context, state, far, decisive, run)
        infeasible, endless = decisive & (rw.total(found.culprits) > 0), endless & found.feasible
        state.update(infeasible | rw.no(far), x=found.x, w=torch.zeros_like(state.w))
        state.update(infeasible, stage=Stage.DONE, status=Status.INFEASIBLE)
        state.termination.update(infeasible, culprits=found.culprits)
    state.update(endless, status=Status.UNBOUNDED)
    due = (far | (state.starts >= RESCALE_STARTS)) & rw.no(endless | infeasible | state.rescaled)
    state.divert(due, Stage.RESCALING)


def _restored(
    context: Context, state: State, far: rw.Flag, decisive: rw.Flag, run: Run
) -> Restored:
    """Return the least violation near the stall. Where that decides, also look near the start."""
    start, limit = context.problem.bounds.inside(context.problem.x0), context.max_steps
    if not rw.some(decisive):
        limit = min(limit, int(torch.as_tensor(state.steps).max()) + FIRST_RESTORATION)
    found = least_violated(context, state, rw.where(far, start, state.x), limit, run)
    if not rw.some(again := decisive & rw.no(far | found.feasible)):
        return found
    other = least_violated(context, state, rw.where(again, start, found.x), limit, run)
    better = again & (other.feasible | (rw.total(found.culprits) == 0))
    return Restored(*(rw.where(better, new, old) for new, old in zip(other, found, strict=True)))


def least_violated(context: Context, state: State, x: Tensor, limit: int, run: Run) -> Restored:
    """Minimise the violation from ``x``, until the steps of ``state`` have reached ``limit``."""
    derive = elastic if context.backend.kind is Kind.SPARSE else least_violation
    problem = derive(context.problem, x, state.constraint_scale)
    found, _ = run(context.nest(problem, state, limit), problem.x0, None, state.steps)
    x, state.steps = found.x[..., : x.shape[-1]], found.steps
    feasible, culprits = conflict(context.subject, x, state.constraint_scale)
    return Restored(x, feasible, culprits & (found.status == Status.CONVERGED))
