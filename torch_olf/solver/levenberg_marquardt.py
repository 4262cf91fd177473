"""The first phase of a least-squares problem: Levenberg-Marquardt steps.

They are Moré's: within a trust region, in variables scaled by the largest norm that each column of
the Jacobian has had. The phase only brings the point near a minimum, as a warm start. Newton's
steps then end the run, since they converge fast whatever the size of the residual.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.problems.classes import LeastSquares
from torch_olf.results import Status
from torch_olf.solver.context import DEFAULT_STEPS, Context
from torch_olf.solver.gauss_newton_model import GaussNewtonModel, Step, Trial
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.state import FitState, Stage, State

#: The shares of the predicted drop above which a step is accepted, is fair, and is good.
ACCEPTED, FAIR, GOOD = 1e-4, 0.25, 0.75
#: The radius after a step that is rejected, poor or good, as a multiple of that step's length.
REJECTED_RADIUS, POOR_RADIUS, GOOD_RADIUS = 0.25, 0.5, 2.0
#: A step's correction for curvature is tried if it is at most this share of the step's length.
BEND = 0.5
#: A drop is slight at this power of the rounding unit as a share of the cost, and a move as a share
#: of its variable: 1e-8 in float64.
SLIGHT = 0.5
#: A step that gains little, but moves a variable by more than this share, may be on a plateau.
PLATEAU = 0.1
#: The most steps of the phase: the curvature that it leaves out may be what matters.
MOST_STEPS = DEFAULT_STEPS // 2
#: In a batch, rejected rows that are fewer than this share try again with the others' next step.
FEW_ROWS = 0.25


def levenberg_marquardt_phase(context: Context, state: State, known: Iterate | None) -> None:
    """Take steps until some row is near a minimum, or gets no further."""
    problem, fit, bounds = context.problem, state.fit, context.problem.bounds
    assert isinstance(problem, LeastSquares)
    state.x, slight = bounds.clip(state.x), problem.precision**SLIGHT
    while rw.every(state.stage == Stage.LEVENBERG_MARQUARDT):
        model = GaussNewtonModel(problem, context.fit_backend, state.x, fit.norms)
        if bounds.size and rw.some(on_edge := rw.no(model.defined) & (state.steps == 0)):
            state.update(on_edge, x=bounds.inside(state.x))  # As for log(x) from its bound 0.
            model = GaussNewtonModel(problem, context.fit_backend, state.x, fit.norms)
        fit.norms, cost = model.norms, model.here.cost
        # The first step may change the variables by as much as their own size.
        radius = rw.where(model.scaled_size > 0, model.scaled_size, math.inf)
        fit.update(fit.radius == 0, radius=radius, floor=problem.precision**2 * cost)
        step = model.step(fit.radius)
        state.w, (drop, move) = model.multipliers(step), model.shares(step.moves)
        there = rw.no(step.damped) & ((move <= slight) | (drop <= slight**3))
        done = there | (cost <= fit.floor) | rw.no(model.defined)
        spent = context.spent(state) & rw.no(done)
        state.update(spent, stage=Stage.DONE, status=Status.LIMIT_REACHED)
        found = _search(model, step, fit, rw.no(done | spent))
        if rw.some(found.moved):
            context.record(state, found.trial.x, state.w, found.moved)
        # Newton's steps are judged by the gradient, which in a curved valley is mostly the distance
        # from its floor. After a plain step, that falls with theirs.
        last = (drop <= slight) | ((rw.minimum(drop, move) <= slight**0.5) & (move <= PLATEAU))
        done = done | (found.plain & last) | found.stuck | (state.steps >= MOST_STEPS)
        state.update(done & rw.no(spent), stage=Stage.START)


class _Found(NamedTuple):
    """A point, the rows that moved, those that did by a plain step, and those that cannot."""

    trial: Trial
    moved: rw.Flag
    plain: rw.Flag
    stuck: rw.Flag


def _search(model: GaussNewtonModel, step: Step, fit: FitState, rows: rw.Flag) -> _Found:
    """Find the first acceptable point of ``rows``, and adapt their trust regions."""
    best, least = model.here, model.problem.precision**SLIGHT * model.here.cost
    moved = plain = stuck = rw.constant(False, best.x)
    few = FEW_ROWS * _count(rows)
    while _count(rows) > few:
        # Rounding hides a slight gain, so it does not count against an undamped step.
        level = model.here.cost + least * rw.no(step.damped)
        trial, drop, bent = _try(model, step, level, rows)
        gain, length = level - trial.cost, rw.minimum(rw.norm(step.moves), fit.radius)
        accepted, fair, good = (rows & (gain > share * drop) for share in (ACCEPTED, FAIR, GOOD))
        shorter = rw.where(accepted, POOR_RADIUS * length, REJECTED_RADIUS * length)
        fit.update(rows & rw.no(fair), radius=shorter)
        fit.update(good, radius=rw.maximum(fit.radius, GOOD_RADIUS * length))
        best, moved = trial.where(accepted, best), moved | accepted
        plain = plain | (accepted & rw.no(step.damped | bent))
        stuck = stuck | (rows & rw.no(good | (drop > least)))
        rows = rows & rw.no(accepted | stuck)
        step = model.step(fit.radius) if _count(rows) > few else step
    return _Found(best, moved, plain, stuck)


def _try(
    model: GaussNewtonModel, step: Step, level: rw.Number, rows: rw.Flag
) -> tuple[Trial, rw.Number, rw.Flag]:
    """Return the point that ``step`` leads to, the drop that it promised, and if it was bent."""
    trial, (change, drop) = model.visit(step.moves), model.change(step.moves)
    if rw.some(bent := rows & (level - trial.cost < GOOD * drop)):
        # What the model missed is the residual's curvature along the step. Cancelling it too
        # follows a curved valley, as Transtrum and Sethna's geodesic acceleration does.
        bend = step.solver.step(trial.r - model.here.r - change, step.damping) * ~step.stopped
        if rw.some(bent := bent & (rw.norm(bend) < BEND * rw.norm(step.moves))):
            other = model.visit(rw.where(bent, step.moves + bend, step.moves))
            bent = bent & (other.cost < trial.cost)
            trial = other.where(bent, trial)
    # A step that the bounds have turned may promise a rise. It is then held to as large a drop.
    return trial, abs(drop), bent


def _count(rows: rw.Flag) -> int:
    return int(rows.sum()) if isinstance(rows, Tensor) else int(rows)
