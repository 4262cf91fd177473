"""What a solve remembers about each problem, and how rows leave and rejoin a batch."""

from __future__ import annotations

import copy
import enum
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_olf.linear.rowwise import Flag, Number
from torch_olf.problems.local import Scale


class Stage(enum.IntEnum):
    """What a problem needs next. Rows in an earlier stage go first, so that they catch up."""

    START = 0
    APPROACH = 1
    POLISH = 2
    RESTORE = 3
    CERTIFY = 4
    DONE = 5


@dataclass
class State:
    """Vectors and numbers as in ``rowwise``. Multipliers, slacks and errors are scaled."""

    stage: Number
    status: Number
    steps: Number
    #: The point that would be returned now.
    x: Tensor
    w: Tensor
    cost_scale: Number
    constraint_scale: Tensor
    #: What turns R, w and c into the residuals that ``tol`` judges.
    strictness: Number
    multiplier_units: Tensor
    constraint_units: Tensor
    #: Whether the first linearisation has predicted every step, and so still serves.
    quadratic: Flag

    #: The interior point, which is kept while the polish tries its luck.
    inner_x: Tensor
    inner_w: Tensor
    slack: Tensor
    #: How far each inequality is relaxed, within ``tol``, so that there always is an interior.
    room: Tensor
    #: slack/λ when the smoothing last shrank.
    balance: Tensor
    #: The smoothing: the product λ·slack that the approach aims for, ε²/2 in the paper's terms.
    barrier: Number
    #: The error under which the polish takes over.
    handover: Number
    #: The largest violation that a step may leave.
    funnel: Number
    #: The last shift that the curvature needed, and the least that failed steps ask for.
    shift: Number
    damping: Number
    #: A running count of approach steps that got nowhere.
    failures: Number

    #: The constraints that the polish treats as equalities.
    active: Tensor
    #: The least error of this polish, and how many more steps may fail to lower it.
    best: Number
    patience: Number
    #: Whether it ended by converging quadratically, as it cannot where the curvature vanishes.
    regular: Flag

    #: Starts so far, each after a restoration, a stall or an escape.
    starts: Number
    #: The best state z at which an earlier start ended, in the user's units, and how good it is.
    kept: Tensor
    kept_violation: Number
    kept_merit: Number
    #: The player who can improve there, if it is stationary; else -1.
    player: Number

    @property
    def scale(self) -> Scale:
        """The units of the multipliers."""
        return Scale(self.cost_scale, self.constraint_scale)

    def take(self, rows: Tensor) -> State:
        """Return the state of some rows of a batch."""
        part = copy.copy(self)
        vars(part).update({name: value[rows] for name, value in vars(self).items()})
        return part

    def put(self, rows: Tensor, part: State) -> None:
        """Invert :meth:`take`."""
        for name, value in vars(part).items():
            whole = getattr(self, name)
            setattr(self, name, whole.index_copy(0, rows, value.to(whole.dtype)))

    def update(self, condition: Flag, **values: object) -> None:
        """Set fields in the rows where ``condition`` holds."""
        if not isinstance(condition, Tensor):
            if condition:
                vars(self).update(values)
        elif condition.any():
            for name, value in values.items():
                setattr(self, name, torch.where(condition, value, getattr(self, name)))  # type: ignore[call-overload]
