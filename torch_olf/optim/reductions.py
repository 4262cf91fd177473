"""Norms and means over a model's devices, and over the ranks of a data-parallel run."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

#: Below this norm, squares of single-precision entries have begun to underflow.
_SMALLEST_PLAIN_NORM = 1e-12


def world_size() -> int:
    """Return the number of ranks in the default process group, or 1."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_world_size()
    return 1


def rank() -> int:
    """Return this process's place among those ranks."""
    return torch.distributed.get_rank() if world_size() > 1 else 0


def total(tensor: Tensor) -> Tensor:
    """Return a tensor's sum over the ranks."""
    ranks = world_size()
    return tensor if ranks == 1 else average([tensor])[0] * ranks


def average(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return each tensor's mean over the ranks, by one all-reduce. The inputs are not changed."""
    ranks = world_size()
    if ranks == 1 or not tensors:
        return list(tensors)
    flat = joined([t.detach().reshape(-1) for t in tensors]) / ranks
    torch.distributed.all_reduce(flat)
    pieces = flat.split([t.numel() for t in tensors])
    return [piece.view(t.shape).to(t) for piece, t in zip(pieces, tensors, strict=True)]


def nan_unless_finite(values: Iterable[Tensor]) -> Tensor:
    """Return 0 or NaN, so that the step's one transfer to the host checks these values too."""
    first, *rest = ((value * 0).sum() for value in values)
    return sum((zero.to(first) for zero in rest), first)


def total_norm(tensors: Sequence[Tensor]) -> Tensor:
    """Return the Euclidean norm of all entries, on the first tensor's device."""
    wide = [t for t in tensors if t.itemsize >= 4]
    norms = list(torch._foreach_norm(wide)) if wide else []
    if len(wide) < len(tensors):
        narrow = [t for t in tensors if t.itemsize < 4]
        norms += torch._foreach_norm(narrow, 2, dtype=torch.float32)
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(gathered(norms))


def confirmed_norm(tensors: Sequence[Tensor], measured: float) -> float:
    """Return ``measured``, or the true norm where squaring the entries over- or underflowed."""
    if _SMALLEST_PLAIN_NORM < measured < math.inf or math.isnan(measured):
        return measured
    largest = float(gathered(torch._foreach_norm(list(tensors), math.inf)).max())
    if not 0 < largest < math.inf:
        return largest
    # The inverse of a subnormal number overflows, and a division may multiply by it.
    unit = max(largest, *(torch.finfo(t.dtype).tiny for t in tensors))
    return unit * float(total_norm([t / unit for t in tensors]))


def added(tensors: Sequence[Tensor]) -> Tensor:
    """Return the sum of tensors of one shape, on the first one's device."""
    return tensors[0] if len(tensors) == 1 else gathered(tensors).sum(dim=0)


def gathered(numbers: Sequence[Tensor]) -> Tensor:
    """Stack tensors from any devices on the first one's."""
    device = numbers[0].device
    return torch.stack([x if x.device == device else x.to(device) for x in numbers])


def joined(vectors: Sequence[Tensor]) -> Tensor:
    """Concatenate vectors from any devices on the first one's."""
    return torch.cat([x.to(vectors[0].device) for x in vectors])
