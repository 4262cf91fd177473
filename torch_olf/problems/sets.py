"""Balls and simplices, and the nearest point in one that also lies within bounds."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_olf.problems import knapsack, sphere

Dims = int | Sequence[int] | None
#: A lower and an upper bound, which broadcast to the point. An absent side is infinite.
Box = tuple[Tensor, Tensor]

#: Bounds may miss a set by this many roundings: n bounds of 1/n do not add up to 1 exactly.
_ROUNDINGS = 4.0


class _Layout(NamedTuple):
    """How a tensor becomes a matrix with one slice in each row."""

    #: The dimensions that count the slices, those that one slice spans, and both in that order.
    others: tuple[int, ...]
    spanned: tuple[int, ...]
    order: tuple[int, ...]
    #: The permutation that undoes that order; empty if none is needed.
    back: tuple[int, ...]
    matrix: tuple[int, int]


@functools.lru_cache(maxsize=1024)  # A step asks many times for each parameter's.
def _layout(dim: tuple[int, ...] | None, shape: torch.Size) -> _Layout:
    every = tuple(range(len(shape)))
    spanned = every if dim is None else tuple(sorted(d % len(shape) for d in dim))
    others = tuple(d for d in every if d not in spanned)
    order = others + spanned
    back = () if order == every else tuple(sorted(every, key=order.__getitem__))
    count, length = (math.prod(shape[d] for d in dims) for dims in (others, spanned))
    return _Layout(others, spanned, order, back, (count, length))


class ConvexSet(ABC):
    """Equal or scaled copies of one set, each of which holds one slice of a tensor.

    The methods that take ``rows`` work on a matrix with one slice in each row.
    """

    _size_name: ClassVar[str]

    def __init__(self, size: float | Tensor, dim: Dims) -> None:
        self._size = _checked_size(size, f"{type(self).__name__}'s {self._size_name}")
        self.dim = _checked_dims(dim, type(self).__name__)

    def check(self, x: Tensor, box: Box | None = None) -> None:
        """Raise unless the set fits a tensor like ``x``, and has a point within ``box``."""
        if not x.is_floating_point():
            raise TypeError(f"{self!r} needs a real floating-point tensor, got {x.dtype}.")
        dims = [d % x.ndim for d in self.dim or () if -x.ndim <= d < x.ndim]
        if len(set(dims)) != len(self.dim or ()):
            raise ValueError(
                f"{self!r} got a tensor of shape {tuple(x.shape)}. "
                "Its dim must name dimensions of that tensor, each of them once."
            )
        if box is None and not isinstance(self._size, Tensor):
            return
        size = self.sizes(x)
        if box is not None and x.numel():
            low, high = (self.rows(side, x).to(size) for side in box)
            empty = self._misses(low, high, size, _ROUNDINGS * torch.finfo(x.dtype).eps)
            if empty.any():
                raise ValueError(
                    f"{self!r} has no point within the bounds, in {int(empty.sum())} of its "
                    f"{len(size)} slices, so the set is empty. Widen the bounds, or change the "
                    f"{self._size_name}."
                )

    def project(self, x: Tensor, box: Box | None = None, w: Tensor | None = None) -> Tensor:
        """Return the nearest point to ``x`` that lies in the set, and within ``box``.

        With ``w``, which broadcasts to ``x``, a change's squared length is Σ change²/w.
        """
        if not x.numel():
            return x.clone()
        size = self.sizes(x)

        def rows(given: Tensor) -> Tensor:
            return (self.rows(given, x) if given.ndim else given).to(size)

        sides = None if box is None else (rows(box[0]), rows(box[1]))
        w = None if w is None else self.rows(w, x).to(size)
        return self.shaped(self.nearest(self.rows(x).to(size), size, sides, w), x).to(x)

    @abstractmethod
    def nearest(self, rows: Tensor, size: Tensor, box: Box | None, w: Tensor | None) -> Tensor:
        """Return the projection of each row, as a new tensor."""

    @abstractmethod
    def _misses(self, low: Tensor, high: Tensor, size: Tensor, rounding: float) -> Tensor:
        """Return a column that says which rows have no point within their bounds."""

    def spanning(self, dim: tuple[int, ...]) -> ConvexSet:
        """Return the same set over other dimensions."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), dim=dim)
        return twin

    def rows(self, x: Tensor, like: Tensor | None = None) -> Tensor:
        """Return ``x``, broadcast to ``like``, with one slice in each row."""
        x = x if like is None else x.expand_as(like)
        layout = _layout(self.dim, x.shape)
        return (x.permute(layout.order) if layout.back else x).reshape(layout.matrix)

    def shaped(self, rows: Tensor, like: Tensor) -> Tensor:
        """Undo ``rows``."""
        layout = _layout(self.dim, like.shape)
        found = rows.reshape([like.shape[d] for d in layout.order])
        return found.permute(layout.back) if layout.back else found

    def sizes(self, like: Tensor) -> Tensor:
        """Return each slice's radius or total, as a column in at least single precision."""
        others, spanned, *_ = _layout(self.dim, like.shape)
        shape, size = [like.shape[d] for d in others], self._size
        dtype = torch.promote_types(like.dtype, torch.float32)
        if not isinstance(size, Tensor):
            return like.new_full((math.prod(shape), 1), size, dtype=dtype)
        if size.ndim == like.ndim:
            size = size.squeeze(spanned) if spanned else size
        try:
            size = size.reshape(()).expand(shape) if size.numel() == 1 else size.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"{self!r} cuts a tensor of shape {tuple(like.shape)} into {tuple(shape)} slices. "
                f"It needs one {self._size_name}, or one for each slice. Check its dim."
            ) from None
        return size.to(like.device, dtype).reshape(-1, 1)

    def spread(self, like: Tensor) -> Tensor:
        """Return the ``sizes`` in a shape that broadcasts to ``like``."""
        spanned = _layout(self.dim, like.shape).spanned
        return self.sizes(like).reshape(
            [1 if d in spanned else n for d, n in enumerate(like.shape)]
        )

    def saved(self) -> dict[str, Any]:
        """Return the set as plain data, which ``restored`` takes."""
        return {"kind": type(self).__name__, self._size_name: self._size, "dim": self.dim}

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            return f"<{tuple(value.shape)} tensor>" if isinstance(value, Tensor) else repr(value)

        kind, *options = self.saved().items()
        return f"{kind[1]}({', '.join(f'{k}={text(v)}' for k, v in options if v is not None)})"


class Ball(ConvexSet):
    """The points whose p-norm is at most ``radius``.

    Give it to a parameter group as its ``"set"``, or to ``worst_case`` as ``within``.

    Args:
        radius: A number that is not negative, or a tensor with one for each ball.
        p: 1, 2 or ``math.inf``.
        dim: The dimensions that one ball spans. None is the whole tensor in a group, and all but
            the first dimension in ``worst_case``.

    Raises:
        ValueError: If the radius is negative, or ``p`` is another number. A ball that does not
            fit its tensor raises when it is used.

    Example:
        >>> w = torch.zeros(2, requires_grad=True)
        >>> opt = olf.optim.OLFAdam([{"params": [w], "set": olf.Ball(1.0)}], olf.PrescribedTime(50))
        >>> while not opt.done:
        ...     loss = opt.step(lambda: (w - torch.tensor([3.0, 4.0])).square().sum())
        >>> [round(entry, 2) for entry in w.tolist()]
        [0.6, 0.8]
    """

    _size_name = "radius"

    def __init__(self, radius: float | Tensor, *, p: float = 2, dim: Dims = None) -> None:
        super().__init__(radius, dim)
        if (
            isinstance(p, bool)
            or not isinstance(p, float | int | Real)
            or p not in (1, 2, math.inf)
        ):
            raise ValueError(f"Ball's p got {p!r}. It needs 1, 2 or math.inf.")
        self.p: float = math.inf if p == math.inf else int(float(p))

    @property
    def radius(self) -> float | Tensor:
        """The radius, as it was given."""
        return self._size

    def saved(self) -> dict[str, Any]:
        return {**super().saved(), "p": self.p}

    def nearest(self, rows: Tensor, size: Tensor, box: Box | None, w: Tensor | None) -> Tensor:
        if self.p == 2 and w is not None:
            rows, is_inside = sphere.shrink(rows, w, size, box)
            if is_inside:
                return rows
        if self.p == math.inf:
            cut = rows.maximum(-size).minimum(size)
            return cut if box is None else cut.maximum(box[0]).minimum(box[1])
        if box is None and self.p == 2:
            return rows * (size / norms(rows, 2)).nan_to_num_(1.0).clamp_(max=1.0)
        if box is None:
            whole = (magnitudes := rows.abs()).sum(1, keepdim=True)
            found = knapsack.fill(magnitudes, w, rows.new_zeros(()), size, size.minimum(whole))
            return found.copysign_(rows).where(whole > size, rows)
        # The answer lies between the box's point that is nearest to 0, and that nearest to x.
        far = rows.maximum(box[0]).minimum(box[1])
        near = box[0].clamp_min(0).minimum(box[1]).abs()
        outside = norms(far, self.p) > size
        high = far.abs().minimum(size).maximum(near)
        if self.p == 1:
            total = size.minimum(high.sum(1, keepdim=True))
            found = knapsack.fill(rows.abs(), w, near, high, total)
        else:
            # It is clamp(s·x), whose squares are piecewise linear in s².
            unit = size.where(size > 0, 1.0)
            slopes = (rows / norms(rows, math.inf)).nan_to_num_(0.0).square_()
            low, high = (near / unit).square_(), (high / unit).square_()
            total = high.sum(1, keepdim=True).clamp_(max=1.0)
            found = knapsack.fill(torch.zeros_like(rows), slopes, low, high, total).sqrt_() * unit
            found = found.maximum(near).minimum(far.abs())
        return found.copysign(far).where(outside, far)

    def _misses(self, low: Tensor, high: Tensor, size: Tensor, rounding: float) -> Tensor:
        return norms(low.clamp_min(0).minimum(high), self.p) > size * (1 + rounding)


class Simplex(ConvexSet):
    """The points whose entries are not negative, and add up to ``total``.

    Give it to a parameter group as its ``"set"``, or to ``worst_case`` as ``within``.

    Args:
        total: A number that is not negative, or a tensor with one for each simplex.
        dim: The dimensions that one simplex spans. None is the whole tensor in a group, and all
            but the first dimension in ``worst_case``.

    Raises:
        ValueError: If the total is negative. A simplex that does not fit its tensor, or that the
            bounds leave empty, raises when it is used.

    Example:
        >>> gains = torch.tensor([1.0, 3.0, 2.0])
        >>> olf.worst_case(lambda q: q @ gains, torch.zeros(1, 3), within=olf.Simplex())
        tensor([[0., 1., 0.]])
    """

    _size_name = "total"

    def __init__(self, total: float | Tensor = 1.0, *, dim: Dims = None) -> None:
        super().__init__(total, dim)

    @property
    def total(self) -> float | Tensor:
        """The total, as it was given."""
        return self._size

    def check(self, x: Tensor, box: Box | None = None) -> None:
        super().check(x, box)
        if not x.numel() and (self.sizes(x) > 0).any():
            raise ValueError(
                f"{self!r} got a tensor of shape {tuple(x.shape)}, whose slices have no entries "
                "to add up, so the set is empty. Give each slice at least one entry."
            )

    def project(self, x: Tensor, box: Box | None = None, w: Tensor | None = None) -> Tensor:
        found = super().project(x, box, w)
        if x.itemsize >= 4 or not x.numel():
            return found
        # In half precision a sum is seldom exact. To spread its rounding would fill the zeros.
        size, allowed = self.sizes(x), (x if box is None else x.clamp(*box)).clamp_min(0)
        excess = self.rows(x).sum(1, keepdim=True, dtype=size.dtype) - size
        holds = excess.abs() <= torch.finfo(x.dtype).eps * size
        holds &= self.rows(x == allowed).all(1, keepdim=True)
        return self.shaped(self.rows(x).where(holds, self.rows(found)), x)

    def nearest(self, rows: Tensor, size: Tensor, box: Box | None, w: Tensor | None) -> Tensor:
        low, high = rows.new_zeros(()), size
        if box is not None:
            low = _compact(box[0]).clamp_min(0)
            high = _compact(box[1]).minimum(size).maximum(low)
        return knapsack.fill(rows, w, low, high, size)

    def _misses(self, low: Tensor, high: Tensor, size: Tensor, rounding: float) -> Tensor:
        least, most = low.clamp_min(0).sum(1, keepdim=True), high.sum(1, keepdim=True)
        negative = (high < 0).any(1, keepdim=True)
        return negative | (least > size * (1 + rounding)) | (most < size * (1 - rounding))


def restored(saved: Mapping[str, Any]) -> ConvexSet:
    """Return the set that ``ConvexSet.saved`` described."""
    options = dict(saved) if isinstance(saved, Mapping) else {}
    kinds: dict[Any, Any] = {"Ball": Ball, "Simplex": Simplex}
    if (kind := options.pop("kind", None)) not in kinds:
        raise ValueError(f'"set" got {saved!r}. It needs a Ball or a Simplex, as it was saved.')
    return kinds[kind](**options)


def norms(rows: Tensor, p: float) -> Tensor:
    """Return each row's p-norm as a column, without overflow or underflow in the squares."""
    if p == 1:
        return rows.abs().sum(1, keepdim=True)
    largest = rows.abs().amax(1, keepdim=True)
    if p == math.inf:
        return largest
    scaled = rows / largest.where(largest > 0, 1.0)
    return scaled.square_().sum(1, keepdim=True).sqrt_().mul_(largest)


def _compact(side: Tensor) -> Tensor:
    """Return a broadcast bound without its repeats."""
    return side[tuple(slice(None if stride else 1) for stride in side.stride())]


def _checked_size(size: Any, what: str) -> float | Tensor:
    if isinstance(size, float | Real) and not isinstance(size, bool):
        size = float(size)
    elif isinstance(size, list | tuple) or hasattr(size, "__array__"):
        size = torch.as_tensor(size, dtype=None if hasattr(size, "dtype") else torch.float64)
        size = size.detach().clone()
    if not isinstance(size, float) and (not isinstance(size, Tensor) or size.is_complex()):
        raise TypeError(f"{what} got {size!r}. It needs a real number, or a tensor of them.")
    is_sound = (size >= 0) & (size < math.inf)
    if not (is_sound if isinstance(is_sound, bool) else is_sound.all()):
        raise ValueError(
            f"{what} got {size}. It must be finite and at least 0: below zero the set is empty."
        )
    return size


def _checked_dims(dim: Any, kind: str) -> tuple[int, ...] | None:
    if dim is None:
        return None
    dims = tuple(dim) if isinstance(dim, list | tuple | range) else (dim,)
    if not all(isinstance(d, Integral) and not isinstance(d, bool) for d in dims):
        raise TypeError(f"{kind}'s dim got {dim!r}. It needs an integer, a tuple of them, or None.")
    return tuple(int(d) for d in dims)
