"""Projected steepest ascent, in a few short climbs.

In a climb the step falls linearly to zero, from the width of the set at first. A small budget is
one climb. In a larger one, a row that a climb has brought much further goes on with shorter steps.
Any other starts again on the opposite side of the set. The last climb refines the best point.

On a small network each tensor operation here costs 2% of a gradient, so a step has few of them.
"""

import math
from typing import Protocol

import torch
from torch import Tensor

from torch_olf.adversary.regions import Length, Region, is_surely

#: The least steps of a climb from a new start. On small networks, longer ones gain less than more
#: starts do.
CLIMB = 7
#: The share of the budget that refines the best point, and of the set's width that it starts with.
REFINING = 0.25
#: The factor on a row's step from one climb to the next, as in Auto-PGD (Croce and Hein, 2020).
SHRINKAGE = 0.5
#: A climb has made progress if it has added this share to a row's gain since the start.
PROGRESS = 0.02


class Oracle(Protocol):
    """The loss of each row."""

    def values(self, x: Tensor) -> Tensor: ...

    def values_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]: ...


class Record:
    """Each row's best point, and its loss, which is -inf until one has been finite."""

    def __init__(self, x: Tensor, values: Tensor) -> None:
        self.point, self.value = x.clone(), _finite(values, -math.inf)
        # Zeros and ones, since lerp is several times as fast as where.
        self._better = x.new_empty(x.shape[0])
        self._column = as_column(self._better, x)

    def add(self, x: Tensor, values: Tensor) -> Tensor | None:
        """Take in a point. Return the rows that it has led out of the loss's domain, if any."""
        lost = None
        if not is_surely(values.sum(), math.isfinite):
            values = _finite(values, math.nan)
            lost = as_column(values.isnan() & self.value.isfinite(), x)
        # A tie goes to the later point: the loss of a confident model rounds to 0 near the start.
        torch.ge(values, self.value, out=self._better)
        self.point.lerp_(x, self._column)
        self.value = torch.fmax(self.value, values)
        return lost


class Search:
    """The rows' present points, and their record."""

    def __init__(self, oracle: Oracle, region: Region, start: Tensor) -> None:
        self.oracle, self.region, self.x = oracle, region, start
        #: The loss at the latest point that was evaluated.
        self.values, gradient = oracle.values_and_gradient(start)
        self.record = Record(start, self.values)
        self._known: Tensor | None = _unstuck(gradient)

    def climb(self, steps: int, length: Length, refining: bool = False) -> None:
        """Take steps that fall from ``length`` towards zero. The last point is not evaluated."""
        region, earlier = self.region, None
        falling = steps if refining else max(steps + 1 - region.full_steps, 1)
        momentum = 0.0 if refining else region.momentum
        for left in range(steps, 0, -1):
            gradient, lost, self._known = self._known, None, None
            if gradient is None:
                self.values, gradient = self.oracle.values_and_gradient(self.x)
                lost = self.record.add(self.x, self.values)
            direction, share = gradient, min(left / falling, 1.0)
            if earlier is not None and momentum:
                direction = gradient.add(earlier, alpha=momentum * share)
            ahead = region.step(self.x, direction, share * length, left == 1)
            if lost is not None:
                ahead = self.x.lerp(self.record.point, SHRINKAGE).where(lost, ahead)
                gradient = gradient.masked_fill(lost, 0.0)
            self.x, earlier = ahead, gradient

    def explore(self, steps: int) -> None:
        """Climb from several starts."""
        start, first, climbs = self.x, self.record.value, steps // CLIMB
        # The first climb is not carried on: most gains lie in a second start.
        earlier = torch.full_like(first, math.inf)
        length = torch.ones_like(as_column(first, start), dtype=start.dtype)
        for i in range(climbs):
            if i:
                values = self.values
                done = ~(values - earlier > PROGRESS * (values - first).abs())
                earlier, done = values.masked_fill(done, -math.inf), as_column(done, start)
                self.x = self.region.project(2 * start - self.x).where(done, self.x)
                length = (SHRINKAGE * length).masked_fill_(done, 1.0)
            self.climb((steps + i) // climbs, length)


def maximise(oracle: Oracle, region: Region, start: Tensor, steps: int) -> Tensor:
    """Return each row's best point in ``region``, after so many gradients and one more value."""
    start = region.project(start)
    if not steps:
        oracle.values(start)
        return start
    search, refining = Search(oracle, region, start), int(REFINING * steps)
    if steps - refining < 2 * CLIMB:
        search.climb(steps, 1.0)
    else:
        search.explore(steps - refining)
        search.x = search.record.point.clone()
        search.climb(refining, REFINING, refining=True)
    search.record.add(search.x, oracle.values(search.x))
    return search.record.point


def as_column(per_row: Tensor, x: Tensor) -> Tensor:
    """Return a view of one number per row that broadcasts to ``x``."""
    return per_row.view(-1, *[1] * (x.ndim - 1))


def _finite(values: Tensor, otherwise: float) -> Tensor:
    return values.nan_to_num(otherwise, otherwise, otherwise)


def _unstuck(gradient: Tensor) -> Tensor:
    """Give a fixed, uneven direction to the rows that have none, as at a divergence's minimum."""
    rows = gradient if gradient.ndim == 2 else gradient.reshape(gradient.shape[0], -1)
    if is_surely(torch.linalg.vector_norm(rows, dim=1).min(), lambda least: least > 0):
        return gradient
    uneven = torch.arange(1, rows.shape[1] + 1, device=rows.device).square_().to(rows).sin_()
    return rows.where((rows.abs() > 0).any(1, keepdim=True), uneven).reshape(gradient.shape)
