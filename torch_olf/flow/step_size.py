"""The step-size rule: the error of a step, and the length of the next."""

import math

import torch
from torch import Tensor

from torch_olf.flow.methods.base import Attempt, scaled_size

#: A step may lift sqrt(V) by this share, besides its rounding.
RISE = 1e-4
#: Steps aim at this error, grow by at most this factor, and shrink by this one when rejected.
TARGET_ERROR, MAX_GROWTH, SHRINK = 0.5, 5.0, 0.4
#: The error of long steps grows with no higher power of their length than this.
MAX_ORDER = 12
#: Per stage, the power of the age's growth by which steps grow besides.
AGE_POWER = 0.025
#: A step aims at most this factor beyond the goal, and at most this many e-folds of sqrt(V) down.
OVERSHOOT, MAX_FALL = 1.3, 14.0
#: After a step that ended ahead of a kink: the next length and the age, as shares of that step.
KINK_LENGTH, KINK_AGE = 2.0, 0.3
#: A method that locates kinks is asked next for this share of the length that it was asked before.
RESUMED = 0.7


def local_error(attempt: Attempt, roots: Tensor, blur: Tensor, may_rise: bool) -> Tensor:
    """Return a step's error in tolerances, from sqrt(V) at the nodes and its relative rounding."""
    error = scaled_size(attempt.grid.tail(attempt.increments), attempt.tolerance)
    rises = roots[-1] > roots[0] * (1 + RISE + blur)
    return error if may_rise else error.masked_fill(rises, math.inf)


class StepSize:
    """Each row's next length ``h``, and its ``age``: the τ since the orbit changed abruptly.

    ``decay`` is the rate at which sqrt(V) now falls in τ. ``located`` is whether the method
    locates the kinks, so that a step which it cuts short says little about the next.
    """

    def __init__(self, decay: Tensor, located: bool) -> None:
        self._located = located
        # The first step is a few times the one in which V would reach 0 at its present slope.
        self.age = (0.5 / decay).nan_to_num(1.0, 1.0)
        self.h = 4 * self.age

    def shorten(self, left: Tensor, decay: Tensor) -> None:
        """End the step a little beyond the goal, at which the share ``left`` of sqrt(V) remains."""
        self.h = torch.fmin(self.h, (1 - OVERSHOOT * left.log()).clamp(1, MAX_FALL) / decay)

    def adapt(
        self, attempt: Attempt, error: Tensor, accepted: Tensor, cut: Tensor, live: Tensor
    ) -> None:
        """Choose the next step. It also grows with the age, since the orbit gets smoother."""
        h, stages = attempt.h, attempt.grid.stages
        growth = (TARGET_ERROR / error).pow(1 / min(stages, MAX_ORDER)).clamp(max=MAX_GROWTH)
        ageing = (1 + h / self.age).pow(AGE_POWER * stages).clamp(max=MAX_GROWTH)
        growth, age = (growth * ageing).clamp(max=attempt.growth), self.age + h
        if self._located:
            growth = torch.where(cut, torch.fmax(growth, RESUMED * self.h / h), growth)
        else:
            growth, age = growth.masked_fill(cut, KINK_LENGTH), torch.where(cut, KINK_AGE * h, age)
        self.h = torch.where(live, h * torch.where(accepted, growth, SHRINK), self.h)
        self.age = torch.where(accepted, age, self.age)
