"""Norms and sums over a model's tensors, which may lie on several devices."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torch_olf.devices import moved
from torch_olf.optim.distributed import shards

#: Below this norm, squares of single-precision entries have begun to underflow.
_SMALLEST_PLAIN_NORM = 1e-12


def nan_unless_finite(values: Iterable[Tensor]) -> Tensor:
    """Return 0 or NaN, so that the step's one transfer to the host checks these values too."""
    first, *rest = ((value * 0).sum() for value in values)
    return sum((zero.to(first) for zero in rest), first)


def total_norm(tensors: Sequence[Tensor]) -> Tensor:
    """Return the Euclidean norm of all entries, on the first tensor's device.

    If some are sharded, the norm is the root mean square of what the ranks get.
    """
    if shards.any_sharded(tensors):
        alike: dict[int, list[Tensor]] = {}
        for tensor in tensors:
            alike.setdefault(shards.count(tensor), []).append(shards.local(tensor))
        return total_norm([total_norm(own) * math.sqrt(count) for count, own in alike.items()])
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
    if shards.any_sharded(tensors):
        return math.hypot(*(confirmed_norm([shards.whole(t)], measured) for t in tensors))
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
    return torch.stack([moved(x, device) for x in numbers])
