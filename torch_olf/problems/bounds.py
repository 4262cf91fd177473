"""Bounds on the variables, kept as indices instead of as rows of a Jacobian."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.problems.structure import Layout

#: How far inside its bounds an interior point starts, as a share (Wächter and Biegler, 2006).
PUSH = 1e-2


class Bounds:
    """The finite bounds as constraints ``sign * x[index] + offset``.

    The first ``inequalities`` entries are the lower and then the upper bounds. The others are
    equalities, for variables whose two bounds meet: two inequalities would leave no interior.
    In a batch, an entry that only other rows need has sign 0 and always holds.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        pinned = lower == upper
        free = ~pinned
        wanted = torch.cat([(lower > -math.inf) & free, (upper < math.inf) & free, pinned], -1)
        size = lower.shape[-1]
        self.slots = (wanted.any(0) if wanted.ndim > 1 else wanted).nonzero()[:, 0]
        self.index = self.slots % size
        self.size = len(self.slots)
        self.inequalities = int((self.slots < 2 * size).sum())
        self.present = present = wanted[..., self.slots]
        self.sign = torch.where(self.slots < size, -1, 1).to(lower.dtype) * present
        limit = torch.cat([lower, -upper, -upper], -1)[..., self.slots]
        self.offset = torch.where(present, limit, -(self.slots < 2 * size).to(lower.dtype))

    def map(self, function: Callable[[Tensor], Tensor]) -> Bounds:
        """Return the same entries, with ``function`` applied to what each row has of its own."""
        part = copy.copy(self)
        for name in ("lower", "upper", "present", "sign", "offset"):
            setattr(part, name, function(getattr(self, name)))
        return part

    def values(self, x: Tensor) -> Tensor:
        """Return each entry's constraint value at ``x``."""
        return torch.addcmul(self.offset, self.sign, x.index_select(-1, self.index))

    def add_forces(self, gradient: Tensor, multipliers: Tensor) -> Tensor:
        """Return ``gradient`` plus the entries' term in the Lagrangian's gradient."""
        return gradient.index_add(-1, self.index, self.sign * multipliers)

    def clip(self, x: Tensor) -> Tensor:
        """Return the nearest point within the bounds."""
        return x.clamp(self.lower, self.upper) if self.size else x

    def inside(self, x: Tensor, share: float = PUSH) -> Tensor:
        """Return the nearest point that keeps a margin to each bound."""
        if not self.size:
            return x
        limits = torch.stack([self.lower, self.upper]).nan_to_num(posinf=0.0, neginf=0.0)
        margin = share * limits.abs().clamp(min=1).minimum(self.upper - self.lower)
        return x.clamp(self.lower + margin[0], self.upper - margin[1])

    def split(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the multipliers of the lower and of the upper bounds, one per variable."""
        size = self.lower.shape[-1]
        spread = multipliers.new_zeros(*multipliers.shape[:-1], 3 * size)
        spread = spread.index_copy(-1, self.slots, multipliers * self.present)
        lower, upper, pinned = spread.chunk(3, -1)
        return lower + (-pinned).relu(), upper + pinned.relu()

    def join(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Invert :meth:`split`."""
        both = torch.cat([lower, upper, upper - lower], -1)
        return both.index_select(-1, self.slots) * self.present


def read_bounds(
    pairs: Sequence[Any], names: Sequence[str], layouts: Sequence[Layout], like: Tensor
) -> Bounds:
    """Check each player's ``(lower, upper)`` or ``None``, and return them as one ``Bounds``."""
    lowers, uppers = [], []
    for pair, name, layout in zip(pairs, names, layouts, strict=True):
        if pair is not None and (not isinstance(pair, list | tuple) or len(pair) != 2):
            raise ValueError(
                f"{name} is {pair!r}. It needs a pair (lower, upper), or None. Each side is None, "
                "a number, or like the variable. With several players, give one pair per player."
            )
        lower, upper = (None, None) if pair is None else pair
        lowers.append(layout.flatten(lower, f"{name}[0]", like, -math.inf))
        uppers.append(layout.flatten(upper, f"{name}[1]", like, math.inf))
        if pair is not None:
            _check_order(lowers[-1].detach(), uppers[-1].detach(), name)
    return Bounds(torch.cat(lowers, -1), torch.cat(uppers, -1))


def _check_order(lower: Tensor, upper: Tensor, name: str) -> None:
    # The width is NaN for a NaN bound, and for two infinities of one sign.
    valid = upper - lower >= 0
    if not valid.all():
        raise ValueError(
            f"{name} has lower = {float(lower[~valid][0]):g} and upper = "
            f"{float(upper[~valid][0]):g}. Bounds need lower <= upper, lower < inf and "
            "upper > -inf. Use None, -inf or inf for a side with no bound."
        )
