"""The geometry of a step in a set: a parameter's slices, their residual, and their projection."""

import math

import torch
from torch import Tensor

from torch_olf.optim.groups import Group, box
from torch_olf.problems.sets import Ball, ConvexSet, Simplex

#: The residual is measured by a trial step of this share of the set's size. So a point that noise
#: keeps just off the boundary counts as on it.
TRIAL = 0.01
#: A parameter with no set counts as in cubes of this size, one for each of its rows.
_EVERYWHERE = torch.finfo(torch.float32).max


class Slices:
    """One parameter in its group's set and bounds.

    A tensor here has the parameter's shape. One with a number per slice broadcasts to that.
    """

    def __init__(self, group: Group, p: Tensor) -> None:
        self.region: ConvexSet = group["set"] or Ball(
            _EVERYWHERE, p=math.inf, dim=range(1, p.ndim) or None
        )
        self.is_simplex = isinstance(self.region, Simplex)
        #: The norm that is limited, which for a simplex is that of the sum.
        self.norm = self.region.p if isinstance(self.region, Ball) else 1
        self.size, spanned = self.region.spread(p), self.region.dim
        self._dims = [d % p.ndim for d in (range(p.ndim) if spanned is None else spanned)]
        self._box, self._shape = box(group, p), p.shape
        self._sizes = self.size.reshape(-1, 1)
        self.count = p.numel() // len(self._sizes)

    def wide(self, tensor: Tensor) -> Tensor:
        """Return the tensor in at least single precision."""
        return tensor.to(self.size.dtype)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Return each slice's inner product."""
        if len(self._sizes) == 1:
            return torch.dot(a.ravel(), b.ravel()).view(self.size.shape)
        return self.sum(a * b)

    def sum(self, a: Tensor) -> Tensor:
        return a.sum(self._dims, keepdim=True) if self._dims else a.clone()

    def rms(self, a: Tensor) -> Tensor:
        return self.dot(a, a).div_(self.count).sqrt_()

    def extent(self) -> Tensor:
        """Return how far the set reaches from its centre, as a root mean square over entries."""
        extent = self.size if self.norm == math.inf else self.size / math.sqrt(self.count)
        if self._box is None:
            return extent
        half = self.wide(self._box[1] / 2 - self._box[0] / 2)
        return extent.minimum(self.rms(half.expand(self._shape)) if half.ndim else half)

    def is_far(self, x: Tensor) -> Tensor:
        """Return which slices are further from the set than its extent."""
        return ~(self.rms(x - self.project(x)) <= self.extent())

    def felt(self, x: Tensor, g: Tensor) -> Tensor:
        """Return ``g`` without what no move can feel: on a simplex, a constant in each slice."""
        if not self.is_simplex:
            return g
        return g - (self.dot(x, g) / self.sum(x)).nan_to_num_(0.0, 0.0, 0.0)

    def residual(self, x: Tensor, g: Tensor) -> Tensor:
        """Return the part of ``g`` that the set lets a descent follow. It is 0 only at a solution.

        It is the gradient mapping (x − project(x − τg))/τ, and so ``g`` itself well inside the set.
        """
        unit = largest(g)
        g = g / unit
        length = self.rms(g)
        # Where the 1-norm is limited, a typical point is far smaller than the corners.
        scale = self.rms(x).maximum(self.size / self.count) if self.norm == 1 else self.extent()
        # In a very wide set the trial is kept short enough for its square.
        step = (TRIAL * scale / length).nan_to_num_(1.0).clamp_(tiny(x), tiny(x) ** -0.25)
        moved = self.project(torch.addcmul(x, g, step, value=-1))
        residual = torch.sub(x, moved, out=moved)
        # From outside the set, the way back would count as more than the whole gradient.
        step = step.maximum((self.rms(residual) / length).nan_to_num_(0.0, math.inf))
        return residual.div_(step).mul_(unit)

    def project(self, y: Tensor) -> Tensor:
        """Return the point of the set that is nearest to ``y``."""
        return self.region.project(y, self._box)

    def project_in(self, w: Tensor, y: Tensor) -> Tensor:
        """Return the point x of the set that minimises Σ (x − y)²/w.

        After the step y = x − w·g, only this projection leaves exactly the solutions in place.
        """
        return self.region.project(y, self._box, w)


def largest(tensor: Tensor) -> Tensor:
    """Return the largest magnitude, as a unit in which squares neither overflow nor vanish."""
    least, most = torch.aminmax(tensor)
    return most.maximum(-least).clamp_min_(tiny(tensor))


def tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny
