"""The groups' balls and simplices, on the flat parameters.

Within its box, each slice of a set is one constraint: Σx = total, or a norm of x <= radius.
Every point that a step tries is projected, so what the models need is the face that it lies on.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.problems.sets import Ball, Box, ConvexSet, Simplex

#: A slice holds to rounding within this many rounding units of its size.
ROUNDINGS = 2
#: The most passes in the search for a face. Each is a Newton step on a piecewise linear equation
#: (Michelot, 1986), or a bisection where that would cycle. A handful is usual.
PASSES = 30


class Face(NamedTuple):
    """Where a point can go without leaving its sets, in a direction of descent.

    Attributes:
        free: The entries that no bound holds.
        normals: The gradient of each slice's constraint in its free entries, where that is active.
        multipliers: Per slice, the weight of that gradient which best cancels the slope.
        box: The bounds that keep the other entries still, and the constraints smooth.
    """

    free: Tensor
    normals: Tensor
    multipliers: Tensor
    box: Box


def power_of(region: ConvexSet) -> float:
    """Return a ball's p, and 0 for a simplex."""
    return region.p if isinstance(region, Ball) else 0


def enclosing_box(region: ConvexSet, p: Tensor) -> Box:
    """Return the part of a set that is bounds: all of an L∞ ball, or of a set that is one point."""
    sizes = region.spread(p).expand_as(p)
    upper = sizes if power_of(region) == math.inf else sizes.masked_fill(sizes > 0, math.inf)
    return torch.zeros_like(upper) if isinstance(region, Simplex) else -upper, upper


def _pinned(x: Tensor, free: Tensor, box: Box) -> Box:
    return box[0].minimum(x).where(free, x), box[1].maximum(x).where(free, x)


class Sets:
    """All slices of all sets but the L∞ balls: first those of balls, then those of simplices.

    Attributes:
        parts: Each set, with the span of its entries and a tensor of their shape.
        box: The bounds of all entries.
        precision: The rounding unit of the parameters.
        sizes: Each slice's radius or total.
        balls: How many of the slices are balls.
        least: The lower bound of each slice's multiplier.
        member: Which entries lie in a slice.
        sparse: Which entries lie in an L1 ball.
        bends: The second derivative of each entry's constraint.
    """

    def __init__(
        self, parts: Sequence[tuple[ConvexSet, slice, Tensor]], box: Box, precision: float
    ) -> None:
        self.parts = sorted(parts, key=lambda part: isinstance(part[0], Simplex))
        self.box, self.precision, like = box, precision, box[0]
        sizes = [region.sizes(p)[:, 0].to(like) for region, _, p in self.parts]
        self.sizes, self.count, self.balls = torch.cat(sizes), sum(map(len, sizes)), 0
        self._slice_of = torch.full_like(like, self.count, dtype=torch.int64)
        powers, first = torch.zeros_like(like), 0
        for (region, span, p), own in zip(self.parts, sizes, strict=True):
            index = torch.arange(first, first := first + len(own), device=like.device)
            self._slice_of[span] = region.shaped(
                index[:, None].expand_as(region.rows(p)), p
            ).flatten()
            powers[span] = power_of(region)
            self.balls += len(own) * isinstance(region, Ball)
        self.least = torch.zeros_like(self.sizes)
        self.least[self.balls :] = -math.inf
        self.member, self.sparse, self._round = (
            self._slice_of < self.count,
            powers == 1,
            powers == 2,
        )
        radii = self.spread(self.sizes)
        self.bends = radii.reciprocal().where(self._round & (radii > 0), 0.0)

    def total(self, v: Tensor) -> Tensor:
        """Return the sum of ``v`` over each slice."""
        rows = (region.rows(v[span].view(p.shape)) for region, span, p in self.parts)
        return torch.cat([own.sum(1) for own in rows])

    def spread(self, values: Tensor) -> Tensor:
        """Return each entry's value of its slice, or 0 outside the sets."""
        return torch.constant_pad_nd(values, (0, 1))[self._slice_of]

    def norms(self, v: Tensor) -> Tensor:
        """Return for each entry the Euclidean norm of its slice of ``v``."""
        return self.spread(self.total(v * v).sqrt())

    def values(self, x: Tensor, normals: Tensor | None = None) -> Tensor:
        """Return each slice's constraint, in the units of x. ``normals`` fix the signs of |x|."""
        normals = self.normals(x, x.sign()) if normals is None else normals
        terms = (normals * x).where(~self._round, 0.5 * self.bends * x * x)
        halved = self.total(self._round.to(x.dtype)) > 0
        return self.total(terms) - self.sizes.where(~halved, 0.5 * self.sizes)

    def normals(self, x: Tensor, signs: Tensor) -> Tensor:
        """Return the constraints' gradients, where the entries of L1 balls have ``signs``."""
        return (self.bends * x).where(self._round, signs.where(self.sparse, self.member))

    def signs(self, x: Tensor, slope: Tensor, gap: float) -> Tensor:
        """Return the side of 0 that each entry is on or, within ``gap`` of it, would go to."""
        side = x.where(x.abs() > self._near(x, gap), -slope)
        return torch.ones_like(x).copysign(side)

    def _near(self, x: Tensor, gap: float) -> Tensor:
        return (ROUNDINGS * self.precision * self.norms(x)).clamp(min=gap)

    def orthant(self, signs: Tensor, where: Tensor) -> Box:
        """Return the box, with some entries of L1 balls kept on their side of 0."""
        lower, upper = self.box
        zero, where = torch.zeros_like(lower).clamp(lower, upper), where & self.sparse
        return zero.where(where & (signs > 0), lower), zero.where(where & (signs < 0), upper)

    def nearest(self, x: Tensor, box: Box | None = None) -> Tensor:
        """Return the projection of ``x`` on the sets and their box, or a smaller one."""
        box = box or self.box
        found = x.clamp(*box)
        for region, span, p in self.parts:
            own, lower, upper = (v[span].view(p.shape) for v in (x, *box))
            bounded = (lower > (0 if isinstance(region, Simplex) else -math.inf)) | (
                upper < math.inf
            )
            found[span] = region.project(own, (lower, upper) if bounded.any() else None).flatten()
        return found.clamp_(*box)

    def project(self, x: Tensor, box: Box | None = None) -> Tensor:
        """Return it likewise, but leave the slices alone that hold to rounding."""
        c, inside = self.values(x), x.clamp(*(box or self.box))
        holds = c.where(self.least == 0, c.abs()) <= ROUNDINGS * self.precision * self.sizes
        holds &= self.total((x != inside).to(x.dtype)) == 0
        if holds.all():
            return inside
        return inside.where(self.spread(holds), self.nearest(x, box))

    def face(self, x: Tensor, slope: Tensor, gap: float) -> Face:
        """Return the face along which ``-slope`` leads. A limit within ``gap`` counts as met."""
        signs, near = self.signs(x, slope, gap), self._near(x, gap)
        rounding = 4 * ROUNDINGS * self.precision * self.sizes
        met = (self.values(x) >= -rounding.clamp(min=gap)) | (self.least < 0)
        normals, (lower, upper) = self.normals(x, signs), self.orthant(signs, self.spread(met))
        low, high = x - lower <= near, upper - x <= near
        weights = self.total(normals * normals)
        multipliers = (-self.total(normals * slope) / weights).nan_to_num(0.0).maximum(
            self.least
        ) * met
        below, above = torch.full_like(weights, -math.inf), torch.full_like(weights, math.inf)
        for _ in range(PASSES):
            left = slope + self.spread(multipliers) * normals
            free = (lower < upper) & ~((low & (left > 0)) | (high & (left < 0)))
            weights = self.total(normals * normals * free)
            fitted = (-self.total(normals * slope * free) / weights).maximum(self.least) * met
            moving = (weights > 0) & (fitted != multipliers)
            below = multipliers.where(moving & (fitted > multipliers), below)
            above = multipliers.where(moving & (fitted < multipliers), above)
            if not moving.any():
                break
            fitted = fitted.where((below < fitted) & (fitted < above), (below + above) / 2)
            multipliers = fitted.where(moving, multipliers)
        active = self.spread(multipliers > self.least)
        return Face(
            free,
            normals * (free & active),
            multipliers,
            _pinned(x, free, self.orthant(signs, active)),
        )

    def hull(self, x: Tensor, free: Tensor) -> Face:
        """Return the largest face: only the sums of the simplices are kept."""
        normals = (free & self.spread(self.least < 0)).to(self.sizes.dtype)
        return Face(free, normals, torch.zeros_like(self.sizes), _pinned(x, free, self.box))

    def tangent(self, v: Tensor, normals: Tensor) -> Tensor:
        """Return ``v`` less its part along each slice's normal."""
        weights = self.total(normals * normals)
        along = self.total(normals * v) / weights.where(weights > 0, 1.0)
        return v - normals * self.spread(along)

    def rows(self, normals: Tensor) -> Tensor:
        """Return a matrix with each slice's part of ``normals`` in a row of its own."""
        index = torch.arange(self.count, device=normals.device)
        return normals * (self._slice_of == index[:, None])
