"""What the rule of a step is given and returns, and how it measures gradients."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.distributed import refuse_sharded
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.direction import AdamDirection
from torch_olf.optim.observation import Mean

#: Below this norm, squares of single-precision entries have begun to underflow.
_SMALLEST_PLAIN_NORM = 1e-12


@dataclass
class Batch:
    """All that one step works on."""

    groups: list[Group]
    state: dict[Tensor, Any]
    clock: Clock
    floor: float
    direction: AdamDirection
    seen: Mean
    #: The gradient of the mean loss as a multiple of ``.grad``, where that is known.
    slope_factor: Tensor | None
    #: Warnings by topic, to be given once the step is whole.
    notes: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: The groups that have gradients, each with its parameters that have one.
        self.moving = [(group, found) for group in self.groups if (found := _moving(group))]


class Advance(NamedTuple):
    """What a rule measured and did. Without a loss, ``objective`` is NaN."""

    objective: Any
    #: The norm of the gradient; in a game, without its noise.
    stationarity: float
    #: How far each group was allowed to move, in Adam's units.
    steps: list[float]


def nan_unless_finite(values: Iterable[Tensor]) -> Tensor:
    """Return 0 or NaN, so that the step's one transfer to the host checks these values too."""
    first, *rest = ((value * 0).sum() for value in values)
    return sum((zero.to(first) for zero in rest), first)


def _moving(group: Group) -> list[Tensor]:
    found = [p for p in group["params"] if p.grad is not None and p.numel()]
    for p in found:
        refuse_sharded(p)
        if p.grad.is_sparse:
            raise RuntimeError(
                "OLFAdam, like Adam, does not support sparse gradients. Build the embedding with "
                "sparse=False, or give its parameters to torch.optim.SparseAdam."
            )
    return found


def total_norm(tensors: Sequence[Tensor]) -> Tensor:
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
    return largest * float(total_norm([t / largest for t in tensors]))


def gathered(numbers: Sequence[Tensor]) -> Tensor:
    """Stack tensors from any devices on the first one's."""
    device = numbers[0].device
    return torch.stack([x if x.device == device else x.to(device) for x in numbers])
