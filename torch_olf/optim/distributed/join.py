"""Uneven inputs: a rank that has run out of batches answers the optimizers of the others.

``Join`` shadows only the objects that it is given, and ``model.join()`` gives it the model alone.
So its entry and exit are wrapped. A rank that has joined waits in an all-reduce of one number, to
which each active rank adds 1 before a forward pass. Before an exchange of its own, an optimizer
adds -1 to that, and then sends the length and the dtype of what follows. So nothing is assumed of
how passes and steps alternate.
"""

import functools
import itertools
import weakref
from collections import defaultdict
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_olf.optim.groups import parameters
from torch_olf.problems.structure import map_tensors
from torch_olf.ranks import UNEVEN, Ranks, is_distributed

_DTYPES = torch.float32, torch.float64, torch.complex64, torch.complex128

#: By the ``process_group`` that they were given, the optimizers in the order of their making, which
#: is how the ranks tell them apart.
_enrolled: dict[Any, Any] = defaultdict(weakref.WeakValueDictionary)
_counters: dict[Any, Any] = defaultdict(itertools.count)


def enrol(optimizer: Any) -> None:
    """Have any ``Join`` over the optimizer's process group look after it."""
    given = optimizer._ranks.given
    if given is not False and is_distributed():
        _wrap_join()
        _enrolled[given][next(_counters[given])] = optimizer


class _Shadow:
    """The optimizers' part in one ``Join``."""

    def __init__(self, join: Any) -> None:
        self.group, self.device = join._process_group, join._device
        self.optimizers = _enrolled[Ranks(self.group).given]
        self._count_active = join._get_num_nonjoined_procs
        self._senders: set[Ranks] = set()
        self._answered = False

    def announce(self, sender: Ranks, vector: Tensor) -> int:
        """Tell the joined ranks of a vector to sum, and return the number of active ones."""
        self._senders.add(sender)
        signal = torch.full((1,), -1.0, device=self.device)
        dist.all_reduce(signal, group=self.group)
        self._describe(len(vector), _DTYPES.index(vector.dtype))
        return -round(signal.item())

    def wait(self) -> float:
        """Add zeros to what the active ranks exchange. Return their number at their next pass."""
        while (active := self._count_active()) < 0:
            length, dtype = self._describe(0, 0)
            zeros = torch.zeros(length, dtype=_DTYPES[dtype], device=self.device)
            dist.all_reduce(zeros, group=self.group)
            self._answered = True
        return active

    def catch_up(self) -> None:
        """Give the ranks that missed steps the optimizers' state, as DDP gives them the model's."""
        if not (self._senders or self._answered):
            return
        size, rank = self.group.size(), self.group.rank()
        source, is_needed = self._describe(0 if self._answered else rank, self._answered)
        if not is_needed or size == 1:
            return
        states: list[Any] = [None]
        if rank == source:
            stepped = {i: own for i, own in self.optimizers.items() if own._ranks in self._senders}
            states = [map_tensors({i: own.state_dict() for i, own in stepped.items()}, Tensor.cpu)]
        source = dist.get_global_rank(self.group, source)
        dist.broadcast_object_list(states, source, self.group, self.device)
        for i, state in states[0].items() if self._answered else ():
            self.optimizers[i].load_state_dict(state)

    def _describe(self, *numbers: int) -> list[int]:
        """Return the largest of each number over the ranks."""
        found = torch.tensor(numbers, dtype=torch.long, device=self.device)
        dist.all_reduce(found, dist.ReduceOp.MAX, self.group)
        return found.tolist()


def _check(join: Any, shadow: _Shadow) -> None:
    """Raise if an optimizer of the joined model cannot go on without some ranks."""
    if isinstance(join._joinables[0], torch.optim.Optimizer) and len(join._joinables) > 1:
        first = join._joinables[0]
        if any(first is own for own in shadow.optimizers.values()):
            raise ValueError("Join needs the model first, as in Join([model, opt]).")
    models = [own for own in join._joinables if isinstance(own, nn.Module)]
    joined = {p for model in models for p in model.parameters()}
    for optimizer in shadow.optimizers.values():
        reason = optimizer._needs_every_rank()
        if reason and not joined.isdisjoint(parameters(optimizer.param_groups)):
            raise NotImplementedError(
                f"join() cannot let a rank run out of inputs, because {reason}. Give every rank "
                "as many batches, or stop them together with throw_on_early_termination=True."
            )


@functools.cache
def _wrap_join() -> None:
    from torch.distributed.algorithms.join import Join

    enter, leave = Join.__enter__, Join.__exit__

    def __enter__(join: Any) -> Any:
        if join._enable and not join._throw_on_early_termination:
            _check(join, shadow := _Shadow(join))
            join._olf, join._get_num_nonjoined_procs = shadow, shadow.wait
            UNEVEN[shadow.group] = shadow.announce
        return enter(join)

    def __exit__(join: Any, kind: Any, *rest: Any) -> Any:
        if (shadow := vars(join).pop("_olf", None)) is None:
            return leave(join, kind, *rest)
        del UNEVEN[shadow.group]
        try:
            returned = leave(join, kind, *rest)
        finally:
            del join._get_num_nonjoined_procs
        if kind is None:
            shadow.catch_up()
        return returned

    Join.__enter__, Join.__exit__ = __enter__, __exit__  # type: ignore[method-assign]
