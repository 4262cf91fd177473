"""What "small" means at a point: the scale and the rounding of each residual, as measured there.

Both come from calling the callables nearby. So they are per entry, they follow the user's units,
and they need no second derivative.
"""

import functools
import math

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
#: The share of the digits that x may lose by drifting: a factor of 54 in float32.
DRIFT_POWER = 0.25


class Neighbourhood:
    """The callables around x, under the multipliers y. Costly surveys are made when needed.

    Attributes:
        span: The magnitude of each variable, here or at the start.
        size: The move of each variable that counts as a unit: 1, or its magnitude if that is less.
        stretch: By how much the sizes had to grow, for a near move to show beside a large x.
        share: A near move, as a share of that.
        moves: One near move per ``player``, of its own variables.
        near: The points that they lead to, and their samples.
        drew: Whether torch's global generator was drawn from meanwhile.
    """

    def __init__(self, subject: Subject, x: Tensor, y: Tensor, here: Sample | None = None) -> None:
        self.subject, self.x, self.y = subject, x, y
        self.here = subject.sample(x, y) if here is None else here
        self.share, magnitude = subject.precision**NEAR_POWER, x.abs()
        first = subject.start.abs()
        self.span = magnitude.maximum(first).clamp_(min=SMALLEST)
        least = magnitude.mul_(RESOLVED * subject.precision / self.share)
        # A variable that starts at 0 tells nothing, and is taken to be like the others.
        typical, drift = rw.largest(first), subject.precision**-DRIFT_POWER
        typical = rw.where(typical > 0, rw.minimum(typical, 1.0), 1.0)
        most = first.where(first > 0, typical).mul_(drift).clamp_(SMALLEST, 1)
        unit = self.span.minimum(most)
        self.size = unit.maximum(least)
        self.stretch = rw.largest(self.size) / rw.largest(unit)
        self._outgrown = rw.largest(self.span / rw.maximum(first, typical)) / drift
        count, of = max(subject.players.number, 1), subject.players.of
        self.player = torch.arange(count, device=x.device).view(-1, *[1] * x.ndim)
        self.moves = self.inward(scatter(1, x, self.share) * self.size)
        if of is not None:
            self.moves = self.moves * (of == self.player)
        points, state = subject.clip(x + self.moves), _generator_state(x.device)
        self.near = points, self.survey(points)
        self.drew = not (subject.replayed or state.equal(_generator_state(x.device)))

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
        points = x + (counts * step + _dither(x, eps))
        weights = y + (counts * scatter(1, y, 4 * eps) * y + _dither(y, eps))
        line = self.survey(self.subject.clip(points), weights)
        ranked = (_distance(part.diff(3, 0), 0).sort(0).values for part in line)
        return Sample(*(part[:-3].mean(0) / UNIT_NOISE for part in ranked))

    @functools.cached_property
    def earned(self) -> rw.Number:
        """The share of the noise that excuses a residual. The rest counts against it.

        Along a direction in which nothing changes, x can drift out until its rounding hides any
        residual. So the share is 1 only where the magnitude of x is explained: by that of the
        start, or by what is at stake between the start and here.
        """
        subject, here = self.subject, self.here
        if not rw.some(self._outgrown > 1):
            return 1.0
        earned, unit = 1 / self._outgrown, subject.precision ** (1 - DRIFT_POWER)
        costs, c, gradient, _ = (part[0] for part in self.survey(subject.start[None]))
        stakes = costs - here.costs, violations(c, subject.inequalities), gradient - here.gradient
        for stake, noise in zip(stakes, self.noise, strict=False):
            ratio = (stake / noise).nan_to_num_(math.inf).masked_fill_(noise == 0, 0)
            earned = rw.maximum(earned, unit * rw.largest(ratio))
        return rw.minimum(earned, 1.0)


def violations(c: Tensor, count: int) -> Tensor:
    """Return max(g, 0) for the first ``count`` constraints, and h for the others."""
    return torch.cat([c[..., :count].relu(), c[..., count:]], -1)


def scatter(count: int, like: Tensor, most: float = 1.0, seed: int = 0) -> Tensor:
    """Return a stack of vectors with random signs, and magnitudes from half of ``most`` to it.

    They are the same in each row and each run, and the global generator is untouched.
    """
    generator = torch.Generator(like.device).manual_seed(seed)
    drawn = like.new_empty(count, *[1] * (like.ndim - 1), like.shape[-1])
    drawn.uniform_(-most / 2, most / 2, generator=generator)
    return drawn.add_(drawn.sign(), alpha=most / 2)


def _dither(x: Tensor, eps: float) -> Tensor:
    """Return moves of about half an ulp: evenly spaced points can round in a smooth pattern."""
    return scatter(LINE, x, 0.7 * eps, seed=4) * x.abs().log2().floor().exp2()


def _distance(a: Tensor, b: Tensor | float) -> Tensor:
    """Return |a - b|, or 0 where that is not finite: such a point must excuse nothing."""
    return (a - b).abs_().nan_to_num_(0.0, 0.0)


def _generator_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)
