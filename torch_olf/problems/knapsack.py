"""The equation behind every projection on a set: for each row, Σ clamp(a − θ·w, low, high) = total.

It is the continuous quadratic knapsack problem. The sum is piecewise linear in θ, and falls.
"""

import torch
from torch import Tensor

#: Newton's method needs about log₂ n steps at worst, and a bisection as many as the dtype has bits.
_MOST_STEPS = 60
#: The sum is right within this many roundings.
_ROUNDINGS = 2.0


def fill(a: Tensor, w: Tensor | None, low: Tensor, high: Tensor, total: Tensor) -> Tensor:
    """Return clamp(a − θ·w, low, high), with the θ at which each row adds up to ``total``.

    ``total`` is a column between the sums of the two sides, which are finite and not negative.
    ``w`` is not negative either, and None stands for ones. An entry whose w is 0 moves only if the
    others cannot make up the total.
    """
    # Newton's method is many times faster than a sort, but must ask the device when to stop.
    found = by_newton(a, w, low, high, total) if a.device.type == "cpu" else None
    return by_sorting(a, w, low, high, total) if found is None else found


def by_newton(
    a: Tensor, w: Tensor | None, low: Tensor, high: Tensor, total: Tensor
) -> Tensor | None:
    """Take Newton steps, and bisect where one leaves its bracket. None if they do not converge.

    Each step is subtracted from ``a``, so the next one also corrects what rounding lost in it.
    """
    tolerance = total * (_ROUNDINGS * torch.finfo(a.dtype).eps)
    a, x, free = a.clone(), torch.empty_like(a), torch.empty_like(a)
    left, right = torch.full_like(total, -torch.inf), torch.full_like(total, torch.inf)
    bracketed = False
    # Between two numbers, a clamp takes one pass and not two.
    ends = (low.item(), high.item()) if low.numel() == high.numel() == 1 else None
    for _ in range(_MOST_STEPS):
        x = torch.clamp(a, *ends, out=x) if ends else _clamp(a, low, high, x)
        excess = x.sum(1, keepdim=True) - total
        unmet = excess.abs() > tolerance
        if not unmet.any():
            return x
        torch.eq(x, a, out=free)
        step = excess / (free if w is None else free.mul_(w)).sum(1, keepdim=True)
        left, right = left.masked_fill(excess > 0, 0.0), right.masked_fill(excess < 0, 0.0)
        inside = (left < step) & (step < right)
        if (unmet & ~inside).any():
            if not bracketed:
                first, last = _kinks(a, w, low, high)
                left = left.maximum(first.amin(1, keepdim=True))
                right, bracketed = right.minimum(last.amax(1, keepdim=True)), True
            step = step.where((left < step) & (step < right), left / 2 + right / 2)
        step = step.where(unmet, 0.0)
        a.sub_(step) if w is None else a.addcmul_(w, step, value=-1)
        left, right = left - step, right - step
    return None


def by_sorting(a: Tensor, w: Tensor | None, low: Tensor, high: Tensor, total: Tensor) -> Tensor:
    """Find the two kinks that θ lies between, and interpolate. The device is never read."""
    kinks = torch.cat(_kinks(a, w, low, high), 1).sort(1).values
    count = kinks.shape[1]

    def at(index: Tensor) -> Tensor:
        theta = kinks.gather(1, index.clamp(0, count - 1))
        x = _clamp(a - (theta if w is None else theta * w), low, high, torch.empty_like(a))
        # Rounding may have merged an entry's two kinks, so the ends are given outright.
        return torch.where(index < 0, high, torch.where(index < count, x, low))

    left = torch.full_like(total, -1, dtype=torch.long)
    right = torch.full_like(left, count)
    for _ in range(count.bit_length()):
        middle = (left + right).div(2, rounding_mode="floor")
        enough = at(middle).sum(1, keepdim=True) >= total
        left, right = middle.where(enough, left), right.where(enough, middle)
    under = at(right)
    gap = at(left) - under
    share = (total - under.sum(1, keepdim=True)) / gap.sum(1, keepdim=True)
    return _clamp(under.addcmul_(gap, share.nan_to_num_(0.0).clamp_(0, 1)), low, high, under)


def _clamp(a: Tensor, low: Tensor, high: Tensor, out: Tensor) -> Tensor:
    # One clamp between two tensors is not vectorised, and takes several times as long.
    return torch.minimum(torch.maximum(a, low, out=out), high, out=out)


def _kinks(a: Tensor, w: Tensor | None, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Return the θ at which each entry leaves its upper side, and that at which it ends."""
    if w is None:
        return a - high, a - low
    return ((a - high) / w).nan_to_num_(0.0, 0.0, 0.0), ((a - low) / w).nan_to_num_(0.0, 0.0, 0.0)
