"""Parameters of which a rank holds or steps only a part: DTensors, and those that ZeRO deals out.

Every sum over a model's entries is taken as a mean over the ranks, so that one all-reduce serves
sums and losses alike. A rank multiplies its part of a sum by the parameter's ``weight``: 1 if all
ranks have all of it, and n if it is cut into n shards, however many copies each shard has.
"""

import contextlib
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torch_olf.problems.structure import map_tensors
from torch_olf.ranks import Ranks

# No DTensor can exist before its module has been imported, which is slow.
_MODULE = "torch.distributed.tensor"


class Partition:
    """Which rank steps what.

    Attributes:
        owners: Under ``ZeroRedundancyOptimizer``, the one rank that steps each parameter. All have
            its values and its gradient.
    """

    def __init__(self, ranks: Ranks, owners: dict[Tensor, int] | None = None) -> None:
        self.ranks, self.owners = ranks, owners or {}
        self._checked: set[Tensor] = set()

    def weight(self, p: Tensor) -> int:
        """Return the weight of this rank's sums over ``p``'s state. It is 0 if it has none."""
        if self.owners:
            return self.ranks.size * (self.owners[p] == self.ranks.rank)
        return count(p)

    def splits(self, parameters: Iterable[Tensor]) -> bool:
        """Return whether the ranks hold different state."""
        return bool(self.owners) or any_sharded(parameters)

    def prepare(self, p: Any) -> None:
        """Check a parameter, which a wrapper may have replaced, and cut its gradient alike."""
        if p not in self._checked:
            check(p, self.ranks)
            self._checked.add(p)
        if is_sharded(p) and p.grad is not None and p.grad.placements != p.placements:
            p.grad = p.grad.redistribute(p.device_mesh, p.placements)

    def from_owners(self, found: Tensor) -> Tensor:
        """Return what only the owners of some parameters know, once it has been weighted."""
        return self.ranks.average([found])[0] if self.owners else found

    def whole_of(self, p: Tensor, own: Tensor | None) -> Tensor:
        """Return all of a real tensor in ``p``'s shape, of which this rank has its ``own`` part."""
        if not self.owners:
            assert own is not None
            return whole(own)
        dtype, group = torch.promote_types(p.dtype, torch.float32), self.ranks.group
        found = p.new_empty(p.shape, dtype=dtype) if own is None else own.contiguous()
        assert group is not None
        dist.broadcast(found, dist.get_global_rank(group, self.owners[p]), group)
        return found


def is_sharded(tensor: Any) -> bool:
    """Return whether this is a DTensor."""
    module = sys.modules.get(_MODULE)
    return module is not None and isinstance(tensor, module.DTensor)


def any_sharded(tensors: Iterable[Any]) -> bool:
    module = sys.modules.get(_MODULE)
    return module is not None and any(
        issubclass(t, module.DTensor) for t in set(map(type, tensors))
    )


def count(tensor: Any) -> int:
    """Return the number of different shards of a tensor."""
    if not is_sharded(tensor):
        return 1
    placed = zip(tensor.placements, tensor.device_mesh.shape, strict=True)
    return math.prod(size for placement, size in placed if not placement.is_replicate())


def local(tensor: Any) -> Any:
    """Return this rank's part as a plain tensor, which shares its memory."""
    return tensor._local_tensor if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Any:
    """Return all of a tensor. Every rank that has a part of it must ask."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def part(tensor: Any, p: Any) -> Tensor:
    """Return this rank's part of a tensor in ``p``'s shape, as ``p`` is cut."""
    if not is_sharded(p):
        return whole(tensor)
    mesh, module = p.device_mesh, sys.modules[_MODULE]
    if not is_sharded(tensor):
        everywhere = [module.Replicate()] * mesh.ndim
        tensor = module.DTensor.from_local(tensor, mesh, everywhere, run_check=False)
    return local(tensor.redistribute(mesh, p.placements)).to(local(p).device)


def assembled(own: Tensor, p: Tensor) -> Tensor:
    """Invert ``local``: return a tensor that is sharded like ``p``, given this rank's part."""
    if not is_sharded(p):
        return own
    found = torch.empty_like(p, dtype=own.dtype)
    local(found).copy_(own)
    return found


def layout(p: Any) -> tuple[Any, ...]:
    """Return what is equal for tensors that are sharded alike."""
    return p.shape, p.device_mesh, p.placements


def dealt(parts: Sequence[Tensor], p: Any) -> Tensor:
    """Given this rank's parts of several tensors like ``p``, return some of them whole."""
    batch = _batch(torch.stack(list(parts)), p, len(parts), _stacked(p))
    return local(batch.redistribute(p.device_mesh, _by_tensor(p)))


def undealt(own: Tensor, p: Any, number: int) -> Tensor:
    """Invert ``dealt``, for this number of tensors."""
    return local(_batch(own, p, number, _by_tensor(p)).redistribute(p.device_mesh, _stacked(p)))


def _batch(own: Tensor, p: Any, number: int, placements: list[Any]) -> Any:
    like = torch.empty(number, *p.shape, device="meta")
    return sys.modules[_MODULE].DTensor.from_local(
        own.contiguous(), p.device_mesh, placements, shape=like.shape, stride=like.stride()
    )


def _stacked(p: Any) -> list[Any]:
    """Return the placements of a batch of tensors, each of which is cut like ``p``."""

    def shifted(own: Any) -> Any:
        # Where FSDP cuts what tensor parallelism has cut, the placement has a factor too.
        options = {"split_factor": own.split_factor} if hasattr(own, "split_factor") else {}
        return type(own)(own.dim + 1, **options)

    return [own if own.is_replicate() else shifted(own) for own in p.placements]


def _by_tensor(p: Any) -> list[Any]:
    return [own if own.is_replicate() else sys.modules[_MODULE].Shard(0) for own in p.placements]


def assembled_state(state: dict[str, Any], p: Tensor) -> dict[str, Any]:
    """Return a parameter's state with all but its single numbers ``assembled``."""
    return map_tensors(state, lambda t: assembled(t, p) if t.ndim else t)


@contextlib.contextmanager
def gathered(p: Tensor, state: dict[str, Any]) -> Iterator[tuple[Tensor, dict[str, Any]]]:
    """Lend out all of a parameter, with its gradient and state, and take back this rank's part."""
    if not is_sharded(p):
        yield p, state
        return
    x, own = whole(p), map_tensors(state, whole)
    x.grad = None if p.grad is None else whole(p.grad)
    yield x, own
    local(p).copy_(part(x, p))
    state.update(assembled_state(map_tensors(own, lambda t: part(t, p) if t.ndim else t), p))


def check(p: Any, ranks: Ranks) -> None:
    """Raise unless these ranks have each part of ``p`` equally often."""
    if getattr(p, "_fsdp_flattened", False):
        raise NotImplementedError(
            "A parameter belongs to FullyShardedDataParallel, the first FSDP, which flattens the "
            "model's tensors and hides their shapes. Use torch.distributed.fsdp.fully_shard."
        )
    if count(p) == 1:
        return
    if p.is_complex() or any(placement.is_partial() for placement in p.placements):
        raise NotImplementedError(
            "A sharded parameter is complex or Partial. It must be real, and placed by Shard or "
            "Replicate. Keep a complex one as real pairs."
        )
    group, holders = ranks.group, p.device_mesh.mesh.flatten().tolist()
    members = [] if group is None else dist.get_process_group_ranks(group)
    if not set(holders) <= set(members):
        raise ValueError(
            f"A parameter is sharded over the ranks {holders}, and the optimizer's process_group "
            f"has {members or 'only this one'}. The step is set from sums over the whole model, so "
            "pass a group that has them all, or leave process_group out."
        )
