"""The stage after a stall: a fresh start, or the verdict of infeasible or unbounded."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.problems.local import CONSTRAINT_SLOPE, Local
from torch_olf.results import Status
from torch_olf.solver.best_point import CLEAR_VIOLATION, keep_if_best, violation_of
from torch_olf.solver.context import Algebra, Context, Observer, flat_state
from torch_olf.solver.derived import least_violation
from torch_olf.solver.start import STALL_STARTS
from torch_olf.solver.state import Stage, State

#: The steps of a first restoration, which only has to leave the jam and decides nothing.
FIRST_RESTORATION = 12
#: A ray is followed to this many times the distance that a stalled run has come.
RAY = 100


#: Solves a context's problem from a point, with some steps already spent.
Run = Callable[[Context, Tensor, None, rw.Number], State]


def restore(context: Context, state: State, run: Run) -> None:
    """After a stall, find the nearest point of least violation and start again from there.

    A run that went off to infinity is unbounded, unless its constraints cannot be met at all.
    """
    problem, everywhere = context.problem, state.stage == Stage.RESTORE
    runaway = (state.status == Status.UNBOUNDED) | _runs_away(context, state)
    keep_if_best(context, state, rw.no(runaway), -1)
    state.update(everywhere, stage=Stage.START)
    state.update(state.starts >= STALL_STARTS, stage=Stage.DONE)
    state.update(runaway, stage=Stage.DONE, status=Status.UNBOUNDED)
    if not problem.constraint_count:
        return
    far = runaway | (rw.largest(state.x) > context.far)
    # One more start from a restored point must fail too: it may find a way out of a local trap.
    decisive = runaway | (state.starts > 1)
    x = rw.where(far, problem.bounds.inside(problem.x0), state.x)
    found = _least_violation(context, state, x, run, to_the_end=rw.some(decisive))
    violation = rw.minimum(
        *(violation_of(Local(problem, state.scale, at, state.w)) for at in (state.x, found.x))
    )
    rounding = CONSTRAINT_SLOPE * problem.precision * rw.largest(found.x)
    clear = violation > CLEAR_VIOLATION * rw.maximum(rounding, context.tol)
    infeasible = decisive & clear & (found.status == Status.CONVERGED)
    state.steps = found.steps
    state.update(infeasible | rw.no(runaway), x=found.x, w=torch.zeros_like(state.w))
    state.update(infeasible, stage=Stage.DONE, status=Status.INFEASIBLE)


def _least_violation(
    context: Context, state: State, x: Tensor, run: Run, *, to_the_end: bool
) -> State:
    """Minimise the violation from ``x``, within the steps and the time that are left."""
    problem, limit = least_violation(context.problem, x, state.constraint_scale), context.max_steps
    algebra = Algebra(problem, context.algebra.choice)
    algebra.effort = context.algebra.effort
    if not to_the_end:
        limit = min(limit, int(torch.as_tensor(state.steps).max()) + FIRST_RESTORATION)
    inner = Context(problem, None, limit, context.deadline, algebra, _relay(context, state))
    return run(inner, x, None, state.steps)


def _runs_away(context: Context, state: State) -> rw.Flag:
    """Return whether a minimisation stalled far out on a feasible ray that goes on falling.

    There the rounding of the constraints outgrows their slacks, long before any overflow.
    """
    problem = context.problem
    start, size = problem.bounds.inside(problem.x0), rw.largest(state.x)
    far = size > problem.precision**-0.3 * rw.maximum(rw.largest(start), 1.0)
    if not (problem.symmetric and rw.some(far)):
        return False
    here, there = (
        Local(problem, state.scale, problem.bounds.clip(x), state.w)
        for x in (state.x, start + RAY * (state.x - start))
    )
    fallen = Local(problem, state.scale, start, state.w).cost - here.cost
    feasible = violation_of(there) <= problem.precision**0.15 * RAY * size
    return far & feasible & (fallen > 0) & (here.cost - there.cost > 0.5 * RAY * fallen)


def _relay(context: Context, state: State) -> Observer | None:
    """Return an observer that reports a restoration's steps as steps of the problem itself."""
    observer, n = context.observer, context.problem.size
    if observer is None:
        return None
    multipliers = flat_state(context.problem, state.scale, state.x, state.w)[..., n:]

    def relay(rows: Tensor | None, z: Tensor) -> None:
        z = torch.cat([z[..., :n], multipliers if rows is None else multipliers[rows]], -1)
        if context.rows is not None:
            rows = context.rows if rows is None else context.rows[rows]
        observer(rows, z)

    return relay
