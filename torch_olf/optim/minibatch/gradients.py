"""The gradients that a step uses, and their norm."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

#: Below this norm, squares of single-precision entries have begun to underflow.
_SMALLEST_PLAIN_NORM = 1e-12


def norm(tensors: Sequence[Tensor]) -> Tensor:
    """Return the Euclidean norm of all entries, on the first tensor's device."""
    narrow = [t for t in tensors if t.itemsize < 4]
    wide = [t for t in tensors if t.itemsize >= 4]
    norms = list(torch._foreach_norm(wide)) if wide else []
    if narrow:
        norms += torch._foreach_norm(narrow, 2, dtype=torch.float32)
    return torch.linalg.vector_norm(gathered(norms))


def confirmed_norm(tensors: Sequence[Tensor], measured: float) -> float:
    """Return ``measured``, or the true norm where squaring the entries over- or underflowed."""
    if _SMALLEST_PLAIN_NORM < measured < math.inf or math.isnan(measured):
        return measured
    largest = float(gathered(torch._foreach_norm(list(tensors), math.inf)).max())
    if not 0 < largest < math.inf:
        return largest
    return largest * float(norm([t / largest for t in tensors]))


def gathered(numbers: Sequence[Tensor]) -> Tensor:
    """Stack tensors from any devices on the first one's."""
    device = numbers[0].device
    return torch.stack([x if x.device == device else x.to(device) for x in numbers])
