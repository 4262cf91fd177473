"""What "small" means at a point: the scale and the rounding of each residual, as measured there.

Both come from calling the callables nearby. So they are per entry, they follow the user's units,
and they need no second derivative.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from torch_olf.checks.subject import Sample, Subject
from torch_olf.linear import rowwise as rw

#: A variable that is smaller than this, at the start too, is taken to be 0 by chance.
SMALLEST = 1e-4
#: A near move is this power of the rounding unit, as a share of the size: 5e-7 in float64 and
#: 2e-3 in float32. It is at least this many rounding units of the variable.
NEAR_POWER, RESOLVED = 0.4, 8
#: The directions of a wide survey.
DIRECTIONS = 3
#: The points of the line along which rounding is measured, and their spacing in rounding units
#: of the size. It is wide, because a callable may add a variable to numbers that are far larger.
LINE, SPACING = 20, 1000
#: The mean magnitude of the third differences of unit noise, less their three largest.
UNIT_NOISE = 2.7


class Neighbourhood:
    """The callables around x, under the multipliers y. Each survey is made when first needed.

    Attributes:
        span: The magnitude of each variable, here or at the start.
        size: The move of each variable that counts as a unit: 1, or its magnitude if that is less.
        share: A near move, as a share of that.
    """

    def __init__(self, subject: Subject, x: Tensor, y: Tensor, here: Sample | None = None) -> None:
        self.subject, self.x, self.y = subject, x, y
        self.here = subject.sample(x, y) if here is None else here
        self.share, magnitude = subject.precision**NEAR_POWER, x.abs()
        self.span = magnitude.maximum(subject.start.abs()).clamp_(min=SMALLEST)
        least = magnitude.mul_(RESOLVED * subject.precision / self.share)
        self.size = self.span.clamp(max=1).maximum(least)

    def survey(self, x: Tensor, y: Tensor | None = None) -> Sample:
        """Return the samples at a stack of points."""
        y = self.y.expand(len(x), *self.y.shape) if y is None else y
        return Sample(*self.subject.survey(self.subject.sample, self.here, x, y))

    def inward(self, moves: Tensor) -> Tensor:
        """Return ``moves``, each entry turned around where it would leave the bounds."""
        if self.subject.box is None:
            return moves
        reached = self.x + moves
        return torch.where(self.subject.clip(reached) == reached, moves, -moves)

    @functools.cached_property
    def player(self) -> Tensor:
        """Each player's index, stacked."""
        count = max(self.subject.players.number, 1)
        return torch.arange(count, device=self.x.device).view(-1, *[1] * self.x.ndim)

    @functools.cached_property
    def moves(self) -> Tensor:
        """One near move per player, of its own variables."""
        moves = self.inward(scatter(1, self.x, self.share) * self.size)
        of = self.subject.players.of
        return moves if of is None else moves * (of == self.player)

    @functools.cached_property
    def near(self) -> tuple[Tensor, Sample]:
        """The points that :attr:`moves` lead to, and their samples."""
        points = self.subject.clip(self.x + self.moves)
        return points, self.survey(points)

    @functools.cached_property
    def slope(self) -> Sample:
        """The change of each entry per unit move, by the near points alone. ``F`` is |F| itself."""
        there, here = self.near[1], self.here
        c, gradient = (
            _distance(a, b).sum(0).div_(self.share)
            for a, b in ((there.c, here.c), (there.gradient, here.gradient))
        )
        return Sample(here.costs, c, gradient, _distance(there.F, 0).amax(0))

    @functools.cached_property
    def extent(self) -> rw.Number:
        """How much the costs vary when a variable moves by its own magnitude."""
        slope = self.slope
        return rw.largest(torch.addcmul(slope.F, slope.gradient, self.span / self.size) * self.span)

    @functools.cached_property
    def wide(self) -> tuple[Sample, Sample]:
        """The change per unit move in several directions: by near moves, and by whole ones.

        The near moves shift the multipliers too, so forces that cancel count with their sizes.
        The whole ones give a scale where the slope vanishes, as at the minimum of x⁴. They count
        only if both ways agree, as they do not on a plateau.
        """
        moves, y = scatter(DIRECTIONS, self.x, seed=1) * self.size, self.y
        moves = self.inward(torch.cat([self.share * moves, moves, -moves]))
        shifted = torch.addcmul(y, scatter(DIRECTIONS, y, self.share, seed=2), y)
        weights = torch.cat([shifted, y.expand(2 * DIRECTIONS, *y.shape)])
        there = self.survey(self.subject.clip(self.x + moves), weights)
        changes = [_distance(a, b).chunk(3) for a, b in zip(there, self.here, strict=True)]
        return (
            Sample(*(near.amax(0) / self.share for near, _, _ in changes)),
            Sample(*(out.minimum(back).amax(0) for _, out, back in changes)),
        )

    @functools.cached_property
    def noise(self) -> Sample:
        """The standard deviation of each entry's rounding, that of x and y themselves included.

        Third differences along a line remove what is smooth (Moré and Wild, 2011). A kink spoils
        three of them, and is no rounding, so the three largest are left out.
        """
        eps, x, y = self.subject.precision, self.x, self.y
        counts = torch.arange(1, LINE + 1, dtype=x.dtype, device=x.device).view(-1, *[1] * x.ndim)
        spacing = min(SPACING * eps, eps**0.5) * self.size + 4 * eps * x.abs()
        step = self.inward(scatter(1, x, LINE, seed=3) * spacing) / LINE
        # Without a dither, the rounding of evenly spaced points can be a smooth pattern itself.
        points = x + (counts * step + scatter(LINE, x, eps / 4, seed=4) * x)
        weights = y + (counts * scatter(1, y, 4 * eps) + scatter(LINE, y, eps / 4, seed=5)) * y
        line = self.survey(self.subject.clip(points), weights)
        ranked = (_distance(part.diff(3, 0), 0).sort(0).values for part in line)
        return Sample(*(part[:-3].mean(0) / UNIT_NOISE for part in ranked))


def scatter(count: int, like: Tensor, most: float = 1.0, seed: int = 0) -> Tensor:
    """Return a stack of vectors with random signs, and magnitudes from half of ``most`` to it.

    They are the same in each row and each run, and the global generator is untouched.
    """
    generator = torch.Generator(like.device).manual_seed(seed)
    drawn = like.new_empty(count, *[1] * (like.ndim - 1), like.shape[-1])
    drawn.uniform_(-most / 2, most / 2, generator=generator)
    return drawn.add_(drawn.sign(), alpha=most / 2)


def _distance(a: Tensor, b: Tensor | float) -> Tensor:
    """Return |a - b|, or 0 where that is not finite: such a point must excuse nothing."""
    return (a - b).abs_().nan_to_num_(0.0, 0.0)
