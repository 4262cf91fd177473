"""What a solve remembers about each problem, and how rows leave and rejoin a batch.

Vectors and numbers are as in ``rowwise``. Multipliers, slacks and errors are scaled.
"""

import copy
import enum
import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import Scale
from torch_olf.problems.problem import Problem
from torch_olf.results import Status

Self = TypeVar("Self", bound="PerRow")


class Stage(enum.IntEnum):
    """What a problem needs next. Rows in an earlier stage go first, so that they catch up."""

    LEVENBERG_MARQUARDT = 0
    START = 1
    INTERIOR_POINT = 2
    PREDICTOR_CORRECTOR = 3
    NESTED = 4
    ACTIVE_SET = 5
    TERMINATION = 6
    RESTORATION = 7
    RESCALING = 8
    DONE = 9


class PerRow:
    """Fields with one entry for each row of a batch."""

    def take(self: Self, rows: Tensor) -> Self:
        """Return the state of some rows."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            setattr(part, name, value.take(rows) if isinstance(value, PerRow) else value[rows])
        return part

    def put(self: Self, rows: Tensor, part: Self) -> None:
        """Invert :meth:`take`."""
        for name, value in vars(part).items():
            if isinstance(whole := getattr(self, name), PerRow):
                whole.put(rows, value)
            else:
                setattr(self, name, whole.index_copy(0, rows, value.to(whole.dtype)))

    def update(self, condition: rw.Flag, **values: object) -> None:
        """Set fields in the rows where ``condition`` holds."""
        if not isinstance(condition, Tensor):
            if condition:
                vars(self).update(values)
        elif condition.any():
            for name, value in values.items():
                setattr(self, name, torch.where(condition, value, getattr(self, name)))  # type: ignore[call-overload]


@dataclass
class FitState(PerRow):
    """The Levenberg-Marquardt phase."""

    #: The largest norm that each column of the Jacobian has had.
    norms: Tensor
    #: The trust region's, in the variables times those norms; 0 before the first step.
    radius: rw.Number
    #: The cost that is rounding beside the first.
    floor: rw.Number


@dataclass
class InteriorState(PerRow):
    """The interior-point phase. It is kept while the active-set phase tries its luck."""

    x: Tensor
    w: Tensor
    slack: Tensor
    #: How far each inequality is relaxed, within ``tol``, so that there always is an interior.
    room: Tensor
    #: slack/λ when the barrier last shrank.
    balance: Tensor
    #: The product λ·slack that the steps aim for, ε²/2 in the paper's terms.
    barrier: rw.Number
    #: The size that x has reached by steps that gained something. It sets the proximal term.
    radius: rw.Number
    #: The error under which the active-set phase takes over.
    handover: rw.Number
    #: The largest violation that a step may leave.
    funnel: rw.Number
    #: The last shift that the curvature needed, and the least that failed steps ask for.
    shift: rw.Number
    damping: rw.Number
    #: A running count of steps that got nowhere.
    failures: rw.Number
    #: Whether each step is shifted until it is that of a monotone problem.
    monotone: rw.Flag


@dataclass
class AffineState(PerRow):
    """The predictor-corrector phase. Its x may lie outside the bounds."""

    x: Tensor
    w: Tensor
    slack: Tensor
    #: A point, and there the costs' gradient and the callables' constraints.
    origin: Tensor
    R: Tensor
    c: Tensor
    #: The gap under which the active-set phase may be tried again.
    handover: rw.Number
    #: The share of the residuals that is left, what it was when it last halved, and the steps left.
    left: rw.Number
    mark: rw.Number
    patience: rw.Number
    #: Whether the phase has begun, and whether it has yet to give up.
    tried: rw.Flag
    running: rw.Flag


@dataclass
class LeaderState(PerRow):
    """Which phase serves this start, where one player leads."""

    #: Whether it is the nested phase, in place of the interior-point phase.
    nested: rw.Flag
    #: Whether the interior-point phase is on trial, and the point to go back to if it fails.
    on_trial: rw.Flag
    origin: Tensor
    #: The leader's step, as a multiple of that which takes the follower to one of its limits.
    daring: rw.Number


@dataclass
class ActiveSetState(PerRow):
    """The active-set phase."""

    #: The constraints that are treated as equalities.
    active: Tensor
    #: The dual regularisation of each constraint, for as long as it keeps its first guess.
    dual: Tensor
    #: The least error of this phase, and how many more steps may fail to lower it.
    best: rw.Number
    patience: rw.Number
    #: Whether the last step converged quadratically, as it cannot where the curvature vanishes.
    regular: rw.Flag


@dataclass
class BestPoint(PerRow):
    """The best state z at which an earlier start ended, in the user's units, and how good it is."""

    z: Tensor
    violation: rw.Number
    merit: rw.Number
    #: The player who can improve there, if it is stationary; else -1.
    player: rw.Number


@dataclass
class TerminationState(PerRow):
    """What the judge is asked, and what it found."""

    #: The error under which it is worth asking.
    target: rw.Number
    #: Where a ray was last examined. The next is, once x has grown far beyond.
    anchor: Tensor
    #: The constraints that cannot hold together.
    culprits: Tensor
    flaw: rw.Number


@dataclass
class State(PerRow):
    """What every stage reads, and each phase's own state."""

    stage: rw.Number
    #: The stage to go on with, if the termination test or the rescaling settles nothing.
    resume: rw.Number
    status: rw.Number
    steps: rw.Number
    #: Starts so far, each after a restoration, a stall or an escape.
    starts: rw.Number
    #: The point that would be returned now.
    x: Tensor
    w: Tensor
    cost_scale: rw.Number
    constraint_scale: Tensor
    #: Whether the first linearisation has predicted every step, and so still serves.
    quadratic: rw.Flag
    #: Whether other units have been tried.
    rescaled: rw.Flag
    fit: FitState
    interior: InteriorState
    affine: AffineState
    leader: LeaderState
    active_set: ActiveSetState
    best: BestPoint
    #: The best point of the interior steps, which is kept only for a run that has limits.
    so_far: BestPoint
    termination: TerminationState

    @property
    def scale(self) -> Scale:
        """The units of the multipliers."""
        return Scale(self.cost_scale, self.constraint_scale)

    def divert(self, rows: rw.Flag, stage: Stage) -> None:
        """Send some rows through ``stage``, after which they resume their present one."""
        rows = rows & (self.stage != stage)
        self.update(rows, resume=self.stage, stage=stage)


def initial_state(problem: Problem, x: Tensor, steps: rw.Number) -> State:
    """Return a state at ``x`` that waits for its first stage, which sets most of it."""
    w = x.new_zeros(*x.shape[:-1], problem.state_size - problem.size)
    lam, rows = w[..., : problem.inequality_count], w[..., : problem.constraint_count]
    zero, count, no = rw.constant(0.0, x), rw.constant(0, x), rw.constant(False, x)
    best = BestPoint(torch.cat([x, w], -1), zero + math.inf, zero + math.inf, count - 1)
    return State(
        stage=count + Stage.START,
        resume=count,
        status=count + Status.STALLED,
        steps=count + steps,
        starts=count,
        x=x,
        w=w,
        cost_scale=zero + 1,
        constraint_scale=rows + 1,
        quadratic=no,
        rescaled=no,
        fit=FitState(torch.zeros_like(x), zero, zero),
        interior=InteriorState(x, w, lam, lam, lam, zero, zero, zero, zero, zero, zero, zero, no),
        affine=AffineState(x, w, lam, x, x, rows, zero, zero, zero, count, no, no),
        leader=LeaderState(no, no, x, zero),
        active_set=ActiveSetState(w.bool(), w, zero, count, no),
        best=best,
        so_far=copy.copy(best),
        termination=TerminationState(zero, x, rows.bool(), count),
    )
