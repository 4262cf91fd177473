"""Agreement between the ranks of a data-parallel run. Outside one, nothing here has an effect."""

import sys
from collections.abc import Sequence

import torch
from torch import Tensor


def world_size() -> int:
    """Return the number of ranks in the default process group, or 1."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_world_size()
    return 1


def average(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return each tensor's mean over the ranks, by one all-reduce. The inputs are not changed."""
    ranks = world_size()
    if ranks == 1 or not tensors:
        return list(tensors)
    flat = torch.cat([t.detach().reshape(-1).to(tensors[0].device) for t in tensors]) / ranks
    torch.distributed.all_reduce(flat)
    pieces = flat.split([t.numel() for t in tensors])
    return [piece.view(t.shape).to(t) for piece, t in zip(pieces, tensors, strict=True)]


def refuse_sharded(parameter: Tensor) -> None:
    """Raise if this rank holds only a part of ``parameter``."""
    # No DTensor can exist before its module has been imported, which is slow.
    module = sys.modules.get("torch.distributed.tensor")
    is_dtensor = module is not None and isinstance(parameter, module.DTensor)
    if is_dtensor or getattr(parameter, "_fsdp_flattened", False):
        raise NotImplementedError(
            "A parameter is sharded (FSDP or DTensor). The step is set from sums over the whole "
            "model, which every rank must hold. Use DistributedDataParallel."
        )
