"""Locating the kinks of an orbit, so that each falls between two steps.

An inequality has two: where its multiplier's coordinate w crosses 0, and where g does while the
multiplier is small, which is the corner of φ. The smoothing rounds each off within a ``width``.
"""

import math

import torch
from torch import Tensor

from torch_olf.flow.chart import MultiplierChart

#: A step that heads across a kink ends where this share of the distance to it is left.
KEEP = 0.02
#: Within this many widths, a kink has been reached.
REACHED = 3.0


class Events:
    """The inequalities at a step's start, with multipliers ``lam`` and values ``g`` (rows, m).

    A move under the ``tolerance`` of its multiplier makes no kink worth a step.
    """

    def __init__(self, chart: MultiplierChart, lam: Tensor, g: Tensor, tolerance: Tensor) -> None:
        self._values, self._lam = torch.stack([chart.coordinate(lam), g]), lam
        self._least = chart.eps + tolerance
        self._distances, self._sides = self._values.abs(), self._values.sign()

    def age(self, rates: Tensor) -> Tensor:
        """Return per row the τ since the last kink, from the rates (2, rows, m) of w and g."""
        near = REACHED * torch.stack([self._least, self._least + self._lam.abs()])
        behind = (rates * self._sides > 0) | (self._distances <= near)
        ages = torch.hypot(self._distances, near).div_(rates.abs())
        return torch.where(behind, ages, math.inf).amin((0, 2))

    def share(self, shares: Tensor, moves: Tensor) -> Tensor:
        """Return per row the share of the step at which to end it, ahead of the first kink.

        ``moves`` (points, 2, rows, m) are those of w and g at the rising ``shares`` (points, rows).
        """
        left = torch.addcmul(self._distances, moves, self._sides)
        crossing = (left[:, 1] < 0).cumsum(0) == 1
        corner = ((self._values[0] + moves[:, 0]).relu_() * crossing).sum(0) + (-self._lam).relu()
        widths = torch.stack([self._least, self._least + corner])
        crosses = (left.amin(0) < -self._least) & (self._distances > REACHED * widths)
        left = torch.cat([self._distances[None], left]).sub_(self._distances, alpha=KEEP)
        shares = torch.constant_pad_nd(shares, (0, 0, 1, 0))[:, None, :, None]
        before, after = left[:-1], left[1:]
        found = torch.lerp(shares[:-1], shares[1:], before / (before - after))
        return torch.where((before > 0) & (after <= 0) & crosses, found, 1.0).amin((0, 1, 3))
