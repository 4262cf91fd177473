"""Flat working memory for a step, in which many tensors are one vector.

One operation on that vector costs far less than one on each tensor. The memory is kept from step
to step, since a CPU takes longer to fault fresh pages in than to compute with them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: Entries per pass and thread. On a CPU the tensors of a pass then stay in the shared cache.
_CPU_ENTRIES = 2**18
#: Elsewhere kernel launches count. This many entries outlast a launch, and take 16 MB.
_DEVICE_ENTRIES = 2**22
#: This many entries fill whole blocks of every allocator.
_ALIGNMENT = 128
#: The gradient, P, and two for products.
_VECTORS = 4


def capacity(device: torch.device) -> int:
    """Return how many entries to work on at once."""
    return _CPU_ENTRIES * torch.get_num_threads() if device.type == "cpu" else _DEVICE_ENTRIES


class Vector(NamedTuple):
    """A flat tensor, and its parts as views in the shapes of the tensors that it stands for."""

    flat: Tensor
    parts: list[Tensor]

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the tensors as one vector, to read only. It is ``flat``, if that takes a copy."""
        first, part = tensors[0], self.parts[0]
        alike = len(tensors) == 1 and first.dtype == part.dtype
        if alike and first.is_contiguous() and part.is_contiguous():
            return first.ravel()
        torch._foreach_copy_(self.parts, list(tensors))
        return self.flat


class Workspace(NamedTuple):
    """Four vectors for some tensors."""

    vectors: list[Vector]
    #: For each tensor, its parts of the last two as the rows of one view, which one call can sum.
    pairs: tuple[Tensor, ...]


class Scratch:
    """An optimizer's working memory. It carries no value from one use to the next."""

    def __init__(self) -> None:
        self._memory: dict[tuple[Any, ...], Tensor] = {}
        self._vectors: dict[tuple[Any, ...], Workspace] = {}
        self._earlier: dict[tuple[Any, ...], Workspace] = {}

    def begin_step(self) -> None:
        """Forget the views that the last step did not use."""
        self._earlier, self._vectors = self._vectors, {}

    def workspace(self, like: Sequence[Tensor]) -> Workspace:
        """Return working memory for these tensors, in at least single precision."""
        device, dtype = like[0].device, torch.promote_types(like[0].dtype, torch.float32)
        key = device, dtype, *[(t.shape, t.stride()) for t in like]
        found = self._vectors.get(key) or self._earlier.get(key)
        if found is None:
            entries = sum(t.numel() for t in like)
            if entries > capacity(device):  # What could not be cut is too large to keep.
                return _workspace(like[0].new_empty(_VECTORS, entries, dtype=dtype), like)
            memory = self._memory.get(key[:2])
            if memory is None or memory.shape[1] < entries:
                # Doubling is rare, and aligns every row: a sum's rounding can depend on that.
                room = max(1 << (entries - 1).bit_length(), _ALIGNMENT)
                memory = self._memory[key[:2]] = like[0].new_empty(_VECTORS, room, dtype=dtype)
            found = _workspace(memory[:, :entries], like)
        self._vectors[key] = found
        return found


def _workspace(rows: Tensor, like: Sequence[Tensor]) -> Workspace:
    """Return each row with parts that are laid out as ``like``, which the fast kernels need."""
    sizes, strides = [t.numel() for t in like], [torch.empty_like(t).stride() for t in like]
    found = []
    for flat in rows:
        layouts = zip(flat.split(sizes), like, strides, strict=True)
        found.append(Vector(flat, [part.as_strided(t.shape, s) for part, t, s in layouts]))
    return Workspace(found, rows[-2:].split(sizes, 1))
