"""The processes that share a run, and what they exchange."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import torch.distributed as dist
from torch import Tensor

from torch_olf.devices import joined

#: The ``process_group`` argument. Some builds of torch have no such class.
ProcessGroup: TypeAlias = "dist.ProcessGroup | Literal[False] | None"

#: By process group, while some of its ranks may have run out of inputs: what to call with a vector
#: before it is summed. It returns the number of ranks that still contribute.
UNEVEN: dict[Any, Callable[[Ranks, Tensor], int]] = {}


def is_distributed() -> bool:
    """Return whether there is a default process group."""
    return dist.is_available() and dist.is_initialized()


class Ranks:
    """The members of a process group.

    None stands for the default group whenever there is one, and False for this process alone.
    """

    def __init__(self, process_group: ProcessGroup = None) -> None:
        is_group = dist.is_available() and isinstance(process_group, dist.ProcessGroup)
        if not (is_group or process_group is None or process_group is False):
            raise TypeError(
                f"process_group got {process_group!r}. It needs None for the default group, False "
                "for this process alone, or a ProcessGroup of which this process is a member, such "
                "as torch.distributed.new_group([...]) or a DeviceMesh's get_group()."
            )
        self.given = None if is_group and process_group is dist.group.WORLD else process_group

    @property
    def group(self) -> dist.ProcessGroup | None:
        """The process group, or None if this process is alone."""
        if self.given is None:
            return dist.group.WORLD if is_distributed() else None
        return None if self.given is False else self.given

    @property
    def size(self) -> int:
        return 1 if (group := self.group) is None else group.size()

    @property
    def rank(self) -> int:
        """This process's place among them. The first one reports."""
        return 0 if (group := self.group) is None else group.rank()

    def average(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return each tensor's mean over the ranks, by one all-reduce. The inputs do not change."""
        size = self.size
        if size == 1 or not tensors:
            return list(tensors)
        flat = joined([t.detach().reshape(-1) for t in tensors])
        if announce := UNEVEN.get(self.group):
            size = announce(self, flat)
        flat = flat / size
        dist.all_reduce(flat, group=self.group)
        pieces = flat.split([t.numel() for t in tensors])
        return [
            (piece if t.is_complex() else piece.real).view(t.shape).to(t)
            for piece, t in zip(pieces, tensors, strict=True)
        ]

    def total(self, tensor: Tensor) -> Tensor:
        """Return a tensor's sum over the ranks."""
        size = self.size
        return tensor if size == 1 else self.average([tensor])[0] * size

    def __deepcopy__(self, memo: dict[int, Any]) -> Ranks:
        return Ranks(self.given)

    def __reduce__(self) -> tuple[Any, ...]:
        if not (self.given is None or self.given is False):
            raise TypeError(
                "An optimizer that was given a process_group cannot be pickled whole, because the "
                "group ends with its processes. Save opt.state_dict() instead."
            )
        return Ranks, (self.given,)
