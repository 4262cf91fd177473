"""Bounds on the variables, kept as indices instead of as rows of a Jacobian."""

from __future__ import annotations

import copy
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.problems.structure import Layout, from_array, is_array, tree_map
from torch_olf.warn import warn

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

    def from_variable(self, first: int) -> Bounds:
        """Return the entries of the variables from ``first`` on, in the same order."""
        part, kept, size = copy.copy(self), self.index >= first, self.lower.shape[-1]
        part.lower, part.upper = self.lower[..., first:], self.upper[..., first:]
        part.index = self.index[kept] - first
        part.slots = self.slots[kept] // size * (size - first) + part.index
        part.size, part.inequalities = len(part.index), int(kept[: self.inequalities].sum())
        for name in ("present", "sign", "offset"):
            setattr(part, name, getattr(self, name)[..., kept])
        return part

    @property
    def pinned(self) -> Tensor:
        """Which entries are equalities."""
        return self.slots >= 2 * self.lower.shape[-1]

    def values(self, x: Tensor) -> Tensor:
        """Return each entry's constraint value at ``x``."""
        return torch.addcmul(self.offset, self.sign, x.index_select(-1, self.index))

    def add_forces(self, gradient: Tensor, multipliers: Tensor) -> Tensor:
        """Return ``gradient`` plus the entries' term in the Lagrangian's gradient."""
        return gradient.index_add(-1, self.index, self.sign * multipliers)

    def clip(self, x: Tensor) -> Tensor:
        """Return the nearest point within the bounds."""
        return x.clamp(self.lower, self.upper) if self.size else x

    def inside(self, x: Tensor, relative: Tensor | float = 1.0) -> Tensor:
        """Return the nearest point that keeps a margin to each bound.

        The margin is a share of 1, or of ``relative`` times the bound if that is more.
        """
        if not self.size:
            return x
        limits = torch.stack([self.lower, self.upper]).nan_to_num(posinf=0.0, neginf=0.0)
        margin = PUSH * (relative * limits.abs()).clamp(min=1).minimum(self.upper - self.lower)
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


def read_bounds(limits: Mapping[str, Any], layouts: Sequence[Layout], like: Tensor) -> Bounds:
    """Check each player's ``(lower, upper)`` or ``None``, and return them as one ``Bounds``."""
    players = [
        _flatten(sides, name, layout, like)
        for (name, sides), layout in zip(limits.items(), layouts, strict=True)
    ]
    return Bounds(*(torch.cat(side, -1) for side in zip(*players, strict=True)))


def _flatten(sides: Any, name: str, layout: Layout, like: Tensor) -> tuple[Tensor, Tensor]:
    lower = layout.flatten(sides and sides[0], f"{name}[0]", like, -math.inf)
    upper = layout.flatten(sides and sides[1], f"{name}[1]", like, math.inf)
    # The width is NaN for a NaN bound, and for two infinities of one sign.
    if sides and not (valid := upper - lower >= 0).all():
        raise ValueError(
            f"{name} has lower = {lower[~valid][0].item():g} and upper = "
            f"{upper[~valid][0].item():g}. Bounds need lower <= upper, lower < inf and "
            "upper > -inf. Use None, -inf or inf for a side with no bound."
        )
    return lower, upper


def as_sides(bounds: Any, name: str, layout: Layout) -> tuple[Any, Any]:
    """Return any spelling of bounds as ``(lower, upper)``, with tensors in place of arrays.

    SciPy's spellings, a ``scipy.optimize.Bounds`` and a list with one pair per entry of the flat
    variable, come back in float64 and in the structure of ``layout``.
    """
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = from_array(bounds.lb), from_array(bounds.ub)
        return _structured([torch.as_tensor(side, dtype=torch.float64) for side in sides], layout)
    table = is_array(bounds)
    entries = bounds.__array__().tolist() if table else bounds
    if isinstance(entries, list | tuple):
        pairs = _scipy_pairs(entries, layout.size)
        if pairs is not None and (table or _means_pairs(entries, pairs, name, layout)):
            return _structured(pairs.unbind(-1), layout)
        if len(entries) == 2:
            return tree_map(from_array, tuple(entries))
    raise ValueError(
        f"{name} is {reprlib.repr(bounds)}. It needs a pair (lower, upper), or None. Each side is "
        "None, a number, or like the variable. SciPy's list needs one pair for each of the "
        f"{layout.size} entries. With several players, give one pair per player."
    )


def _structured(sides: Sequence[Tensor], layout: Layout) -> tuple[Any, Any]:
    """Return flat sides like the variable. One entry stands for all, as it does in SciPy."""
    lower, upper = (
        layout.unflatten(side, cast=False) if side.shape == (layout.size,) else side.squeeze(0)
        for side in sides
    )
    return lower, upper


def _scipy_pairs(entries: Sequence[Any], size: int) -> Tensor | None:
    """Return the table (entries, 2) that SciPy would read, if there is one."""
    if len(entries) not in (1, size):
        return None
    rows = [pair.__array__().tolist() if is_array(pair) else pair for pair in entries]
    if not all(isinstance(row, list | tuple) and len(row) == 2 for row in rows):
        return None
    rows = [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in rows]
    if not all(isinstance(limit, numbers.Real) for row in rows for limit in row):
        return None
    return torch.tensor(rows, dtype=torch.float64, device="cpu")


def _means_pairs(entries: Sequence[Any], pairs: Tensor, name: str, layout: Layout) -> bool:
    """Return whether ``entries`` are SciPy's pairs. Two of them may also be (lower, upper)."""
    if len(entries) != 2:
        return True
    if any(map(is_array, entries)):
        return False
    try:
        lower, upper = _flatten(entries, name, layout, pairs[:, 0])
    except ValueError:
        return True
    low, high = pairs.unbind(-1)
    # Nobody means a reading that fixes every variable, if the other does not.
    if not (low <= high).all() or low.equal(high):
        return False
    if lower.equal(upper):
        return True
    warn(
        f"{name} is {entries!r}, which is read as (lower, upper). SciPy would read one pair per "
        f"variable. To say which you mean, pass {_spelled(lower, upper, layout)} for the present "
        f"reading, or {_spelled(low, high, layout)} for SciPy's."
    )
    return False


def _spelled(lower: Tensor, upper: Tensor, layout: Layout) -> str:
    """Return bounds in a spelling that has one reading."""
    if isinstance(layout.template, Tensor):
        return f"(torch.tensor({lower.tolist()}), torch.tensor({upper.tolist()}))"
    return f"scipy.optimize.Bounds({lower.tolist()}, {upper.tolist()})"
