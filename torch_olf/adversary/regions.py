"""The steepest step within each kind of set. Its length is a share of the set's width."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torch_olf.problems.sets import Ball, Box, ConvexSet

#: One number in (0, 1], or a column with one for each row.
Length = float | Tensor

#: A full step that is projected exactly, in units of the set's size.
_FARTHEST = 1e3
#: In a box whose corners lie this many radii out, a point of an L2 ball has little of its length in
#: entries that are at a bound. A rough projection then loses about 1% of a linear loss.
_ROOMY = 4.0


class Region(Protocol):
    """A set, cut by bounds. Its methods return new tensors, and take any gradient, even NaN."""

    #: How many steps of a climb have the full length.
    full_steps: int
    #: The weight of the previous gradient in the direction of a full step.
    momentum: float

    def project(self, x: Tensor) -> Tensor:
        """Return a feasible point near ``x``, and ``x`` itself if that is feasible."""

    def step(self, x: Tensor, gradient: Tensor, length: Length, last: bool) -> Tensor:
        """Return a feasible point up the gradient. The ``last`` of a climb deserves more care."""


def is_surely(number: Tensor, test: Callable[[float], bool]) -> bool:
    """Return whether a number passes a test. An accelerator is not asked: that would stall it."""
    return number.is_cpu and test(number.item())


def build(within: ConvexSet | None, box: Box | None, x: Tensor) -> Region:
    """Return the region for points like ``x``, or raise if it is empty or unbounded."""
    if within is None:
        if box is None or not (width := _width(box)).max() < math.inf:
            raise ValueError(
                "worst_case needs a bounded set, whose size sets its steps. Pass within=, such as "
                "olf.Ball(radius), or bounds that are finite on both sides."
            )
        return Cube(box, width)
    # The usual case is a ball in bounds that hold 0, which is not empty.
    around_zero = box is None or float(box[0].amax()) <= 0 <= float(box[1].amin())
    if box is not None and not around_zero:
        _width(box)
    within.check(x, None if around_zero and isinstance(within, Ball) else box)
    if not isinstance(within, Ball) or within.p == 1:
        return Exact(within, box)
    radius = within.radius if isinstance(within.radius, float) else within.spread(x)
    if within.p == math.inf:
        lower, upper = box or (x.new_full((), -math.inf), x.new_full((), math.inf))
        return Cube((lower.clamp_min(-radius), upper.clamp_max(radius)), 2 * radius)
    entries = math.prod(x.shape[d] for d in within.dim or ())
    largest = radius if isinstance(radius, float) else float(radius.max())
    needed = _ROOMY * largest / math.sqrt(entries)
    if box is None or (around_zero and (box[1].amax() >= needed or box[0].amin() <= -needed)):
        return Round(within, box, radius, x)
    return Exact(within, box)


class Cube:
    """Bounds alone, or cut by an L∞ ball. A full step goes to the corner that the signs name."""

    # A network's loss is nearly convex in a small set, so its maximum is at or near a corner.
    full_steps = 3
    # Where it is not, as in a deep network, this keeps the signs from swinging back and forth.
    momentum = 0.5

    def __init__(self, box: Box, width: float | Tensor) -> None:
        self.box, self.width = box, width

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self.box)

    def step(self, x: Tensor, gradient: Tensor, length: Length, last: bool) -> Tensor:
        moved, size = gradient.sign(), length * self.width  # The sign of NaN is 0.
        if isinstance(size, Tensor):
            torch.addcmul(x, moved, size, out=moved)
        else:
            torch.add(x, moved, alpha=size, out=moved)
        return moved.clamp_(*self.box)


class Round:
    """An L2 ball, alone or in a roomy box around 0. A full step is as long as its diameter."""

    full_steps, momentum = 1, 0.0

    def __init__(self, ball: Ball, box: Box | None, radius: float | Tensor, x: Tensor) -> None:
        self.ball, self.box, self.radius = ball, box, radius
        self.one = x.new_ones(())
        self.limit = x.new_full((), radius) if isinstance(radius, float) else radius
        #: The squares of a gradient neither underflow nor overflow between this and its inverse.
        self.least = torch.finfo(x.dtype).tiny ** 0.4

    def project(self, x: Tensor) -> Tensor:
        return self._project_(x.clone(), closely=False)

    def step(self, x: Tensor, gradient: Tensor, length: Length, last: bool) -> Tensor:
        norm, size = self._norm(gradient), 2 * length * self.radius
        # A confident model's gradient can be too small to square.
        least, most = norm.aminmax()
        if not is_surely(least, lambda n: self.least < n <= most.item() < 1 / self.least):
            sound = (self.least < norm) & (norm < 1 / self.least)
            gradient = gradient.where(sound, _in_units(gradient, self.ball.dim))
            norm = self._norm(gradient).clamp_min_(self.least)
        if isinstance(size, Tensor):
            return self._project_(x.addcmul(gradient, size / norm), last)
        return self._project_(x.addcdiv(gradient, norm, value=size), last)

    def _norm(self, x: Tensor) -> Tensor:
        dims = self.ball.dim
        return torch.linalg.vector_norm(x, 2, dims, keepdim=True) if dims else x.abs()

    def _project_(self, x: Tensor, closely: bool) -> Tensor:
        # The nearest point is clamp(s·x), for an s that would take longer to find than a gradient
        # of a small network. So s is 1, or one pass better, and scaling makes up the rest.
        if self.box is not None:
            if closely:
                x.mul_(self._shrinkage(x.clamp(*self.box)))
            x.clamp_(*self.box)
        return x.mul_(self._shrinkage(x))

    def _shrinkage(self, x: Tensor) -> Tensor:
        """Return the factor that brings ``x`` into the ball."""
        # With a radius of 0 the ratio can be 0/0, which fmin ignores.
        return torch.fmin(self.limit / self._norm(x), self.one)


class Exact:
    """Any other set, by its exact projection. A full step all but maximises the linearised loss.

    In an L1 ball that keeps only the gradient's largest entries.
    """

    full_steps, momentum = 1, 0.0

    def __init__(self, within: ConvexSet, box: Box | None) -> None:
        self.within, self.box = within, box

    def project(self, x: Tensor) -> Tensor:
        return self.within.project(x, self.box)

    def step(self, x: Tensor, gradient: Tensor, length: Length, last: bool) -> Tensor:
        dims, length = self.within.dim, torch.as_tensor(length, dtype=x.dtype, device=x.device)
        gradient = _in_units(gradient, dims)
        if dims and not isinstance(self.within, Ball):  # A simplex ignores a common shift.
            gradient = _in_units(gradient - gradient.mean(dims, keepdim=True), dims)
        elif dims and isinstance(self.within, Ball) and self.within.p == 2:
            gradient /= torch.linalg.vector_norm(gradient, 2, dims, keepdim=True).clamp_min_(1.0)
        reach = 2 * length / (1 - length).clamp_min_(2 / _FARTHEST)
        return self.project(x.addcmul(gradient, reach * self.within.spread(x)))


def _width(box: Box) -> Tensor:
    width = box[1] - box[0]
    # It is NaN for a NaN bound, and for two infinities of one sign.
    if not width.min() >= 0:
        raise ValueError(
            "bounds has a lower side above its upper one, or a NaN, so the set is empty. "
            "For x + delta within [0, 1], pass bounds=(-x, 1 - x)."
        )
    return width


def _in_units(gradient: Tensor, dims: tuple[int, ...] | None) -> Tensor:
    """Return each slice of the gradient over its largest entry, with zero for NaN."""
    gradient = gradient.nan_to_num(0.0)
    largest = gradient.abs().amax(dims, keepdim=True) if dims else gradient.abs()
    return gradient.div_(largest.masked_fill_(largest == 0, 1.0))
