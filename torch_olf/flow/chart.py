"""The coordinates in which a step is a polynomial."""

import torch
from torch import Tensor

from torch_olf.devices import wide


class Chart:
    """The state's own coordinates."""

    def move(self, z: Tensor, increments: Tensor) -> Tensor:
        """Return the states that lie ``increments`` away from ``z``."""
        return z + increments

    def tangents(self, z: Tensor, slopes: Tensor) -> Tensor:
        """Return the state's derivatives at ``z`` from those of the coordinates."""
        return slopes


class MultiplierChart(Chart):
    """Replaces each multiplier λ among the ``entries`` by w, with dw = dλ / p'(λ).

    p is the smooth positive part. ``HGD`` moves λ at the speed -p'(λ)·a + ..., where a is smooth
    and p' falls from 1 to 0 within eps of 0. So λ stops abruptly, and then creeps on as a cube
    root. w moves at the speed -a + ..., straight through 0, and is λ wherever that is positive.

    With λ = eps·sinh θ and v = exp θ, p = eps·v/2, p' = v²/(1 + v²), and 2w/eps = v - 2/v - 1/3v³.
    """

    def __init__(self, entries: slice, eps: Tensor) -> None:
        self.entries, self.eps = entries, wide(eps)

    def coordinate(self, lam: Tensor) -> Tensor:
        """Return w."""
        u = self._reciprocal(lam)
        return (u.reciprocal() - u * (2 + u * u / 3)) * (self.eps / 2)

    def multiplier(self, w: Tensor) -> Tensor:
        """Return λ. That 1/v solves u⁴ + 6u² + 6uw/eps = 3, which Ferrari's method factors."""
        w = w * (3 / self.eps)
        t = (w * w).mul_(0.5).add_(8).pow_(1 / 3)
        n = (t + 2).mul_(t).add_(4).sqrt_()
        k, c = w.div_(n).mul_(0.5), t.add_(n).add_(1).reciprocal_().mul_(3)
        larger = torch.addcmul(c, k, k).sqrt_().add_(k.abs())
        u = torch.where(k > 0, c.div_(larger), larger)
        return u.reciprocal().sub_(u).mul_(self.eps / 2)

    def positive_part(self, lam: Tensor) -> tuple[Tensor, Tensor]:
        """Return p(λ) and p'(λ), which is dλ/dw."""
        u = self._reciprocal(lam)
        return self.eps / (u + u), u.square().add_(1).reciprocal_()

    def _reciprocal(self, lam: Tensor) -> Tensor:
        """Return 1/v, in forms that do not cancel."""
        larger = torch.hypot(wide(lam), self.eps).add_(lam.abs()).div_(self.eps)
        return torch.where(lam > 0, larger.reciprocal(), larger)

    def move(self, z: Tensor, increments: Tensor) -> Tensor:
        moved, w = z + increments, self.coordinate(z[..., self.entries])
        moved[..., self.entries] = self.multiplier(w + increments[..., self.entries])
        return moved.to(z.dtype)

    def tangents(self, z: Tensor, slopes: Tensor) -> Tensor:
        slopes = slopes.clone()
        slopes[..., self.entries] *= self.positive_part(z[..., self.entries])[1]
        return slopes.to(z.dtype)
