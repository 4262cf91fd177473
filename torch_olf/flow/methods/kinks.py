"""Ending a step ahead of a kink of the smoothing.

Where a multiplier crosses 0, ∇S jumps within a layer as wide as eps, and no polynomial fits a
step across it. Finding that out by rejected steps doubles the cost of a constrained flow.
"""

import torch
from torch import Tensor

from torch_olf.problems import Problem

#: A multiplier that heads across 0 may shrink to this share of itself in one step.
KEEP = 0.1
#: The shares of a step at which its prediction is searched for a crossing.
SHARES = torch.logspace(-3, 0, 128, dtype=torch.float64, device="cpu")


class Kinks:
    """The multipliers of a problem's smoothed inequalities."""

    def __init__(self, problem: Problem, like: Tensor) -> None:
        self.entries = slice(problem.size, problem.size + problem.inequality_count)
        self.present = problem.inequality_count > 0
        self.shares = SHARES.to(like).unsqueeze(-1)
        self._width = problem.eps if self.present and problem.kkt == "smoothed" else 0.0

    def share(self, z: Tensor, moves: Tensor, tolerance: Tensor) -> Tensor:
        """Return the share of the step to take, from the multipliers' ``moves`` at ``shares``."""
        multipliers = z[:, self.entries]
        width = tolerance[:, self.entries] + self._width
        margins = (multipliers + moves) * multipliers.sign() + width
        beyond = (margins < KEEP * multipliers.abs()) & (margins.amin(0) < 0)
        allowed = (beyond.any(-1).cumsum(0) == 0).sum(0)
        return self.shares[(allowed - 1).clamp(min=0), 0]
