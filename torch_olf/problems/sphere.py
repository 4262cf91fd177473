"""The equation behind a weighted projection on an L2 ball: |clamp(y/(1 + λw))| = radius."""

import math

import torch
from torch import Tensor

#: Newton's steps on λ. Only a CPU is asked whether fewer have been enough.
_MOST_STEPS = 16
#: A norm is right within this many roundings.
_ROUNDINGS = 4.0


def shrink(
    y: Tensor, w: Tensor, radius: Tensor, sides: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, bool]:
    """Return clamp(y/(1 + λw), *sides) with the least λ ≥ 0 that puts each row in its ball.

    As in a trust region, 1/norm is nearly linear in λ, so Newton's method is applied to that.
    Also return whether the rows are known to have got there.
    """
    free, divisor, squares = y.clone(), torch.ones_like(y), torch.empty_like(y)
    x = free if sides is None else y.maximum(sides[0]).minimum(sides[1])
    norm = torch.mul(x, x, out=squares).sum(1, keepdim=True).sqrt_()
    multiplier = left = torch.zeros_like(radius)
    right = torch.full_like(radius, math.inf)
    outside = (norm > radius) & (radius > 0)
    tolerance = _ROUNDINGS * torch.finfo(y.dtype).eps * radius
    for _ in range(_MOST_STEPS):
        unmet = outside & ~((norm - radius).abs() <= tolerance)
        if y.device.type == "cpu" and not unmet.any():
            # In a very small ball the squares have vanished, and tell nothing.
            is_measured = (radius == 0) | (radius > torch.finfo(y.dtype).tiny ** 0.25)
            return x.mul_(radius > 0), bool(is_measured.all())
        beyond, excess = norm > radius, (norm / radius - 1) * norm.square()
        left, right = multiplier.where(beyond, left), right.where(beyond, multiplier)
        step = excess / squares.mul_(w).div_(divisor).sum(1, keepdim=True)
        found = multiplier + step
        if sides is not None:
            unheld = squares.mul_(torch.eq(x, free, out=divisor)).sum(1, keepdim=True)
            newton = multiplier + excess / unheld
            # Where bounds defeat that step, bisect; with no bracket yet, go boldly.
            fallback = ((left + right) / 2).where(right < math.inf, 4 * multiplier + step)
            found = newton.where((left < newton) & (newton < right), fallback)
        multiplier = found.where(unmet & found.isfinite(), multiplier)
        torch.div(y, torch.mul(w, multiplier, out=divisor).add_(1), out=free)
        if sides is not None:
            torch.minimum(torch.maximum(free, sides[0], out=x), sides[1], out=x)
        norm = torch.mul(x, x, out=squares).sum(1, keepdim=True).sqrt_()
    return x.mul_(radius > 0), False
