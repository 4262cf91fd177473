"""The parameters with each entry of an L1 ball split in two: x = u − v, with u, v >= 0.

The ball is then Σ(u + v) <= radius, which is linear, so a convex problem stays smooth and monotone.
In x itself the ball has kinks, which give V false minima even in a matrix game.
"""

import torch
from torch import Tensor

from torch_olf.optim.stepper.sets import ROUNDINGS, Sets, power_of
from torch_olf.problems.sets import Ball


class Splitting:
    """The linear map from the split entries y to x. Outside L1 balls it is the identity.

    Attributes:
        sets: The same slices in the same order, as sets of y.
    """

    def __init__(self, whole: Sets) -> None:
        lower, upper = whole.box
        own, self._size = torch.arange(len(lower), device=lower.device), len(lower)
        index, signs, parts, done, added = [], [], [], 0, 0
        for region, span, p in sorted(whole.parts, key=lambda part: part[1].start):
            start = span.start + added
            if power_of(region) == 1:
                rows = region.rows(own[span].view(p.shape))
                ones = torch.ones_like(rows, dtype=lower.dtype)
                both, before = torch.cat([ones, -ones], 1), own[done : span.start]
                index += [before, rows.repeat(1, 2).flatten()]
                signs += [lower.new_ones(len(before)), both.flatten()]
                done, added = span.stop, added + p.numel()
                region, p = Ball(region.sizes(p)[:, 0], p=1, dim=1), both
            parts.append((region, slice(start, start + p.numel()), p))
        self.sets, self._is_split = whole, added > 0
        if self._is_split:
            self._index = torch.cat([*index, own[done:]])
            self._signs = torch.cat([*signs, lower.new_ones(self._size - done)])
            self._halves = whole.sparse[self._index]
            ends = self._parts_of(lower), self._parts_of(upper)
            self.sets = Sets(parts, (torch.minimum(*ends), torch.maximum(*ends)), whole.precision)

    def merged(self, y: Tensor) -> Tensor:
        """Return x. Entries that follow those of y stay as they are."""
        if not self._is_split:
            return y
        count = len(self._index)
        x = y.new_zeros(self._size).index_add_(0, self._index, self._signs * y[:count])
        return torch.cat([x, y[count:]])

    def pulled(self, v: Tensor) -> Tensor:
        """Apply the transpose of ``merged``, to a vector or to each row of a matrix."""
        if not self._is_split:
            return v
        return torch.cat([self._signs * v[..., self._index], v[..., self._size :]], -1)

    def split(self, x: Tensor, near: Tensor | None) -> Tensor:
        """Return a y for ``x``. It has the halves of ``near``, if they fit ``x`` to rounding."""
        if not self._is_split:
            return x
        y, sets = self._parts_of(x), self.sets
        if near is None or len(near) != len(y):
            return y
        near = near.to(y).where(self._halves, y)
        rounding = 2 * ROUNDINGS * sets.precision * sets.spread(sets.total(near.abs()))
        fits = self.pulled(self.merged(near) - x).abs() <= rounding
        fits &= (sets.project(near) - near).abs() <= rounding
        return near if (fits | ~self._halves).all() else y

    def rounded(self, y: Tensor, x: Tensor) -> Tensor:
        """Return ``y`` with the entries of ``x``, which the parameters hold, where it has them."""
        return y.where(self._halves, x[self._index]) if self._is_split else x

    def _parts_of(self, x: Tensor) -> Tensor:
        signed = self.pulled(x)
        return signed.relu().where(self._halves, signed)
