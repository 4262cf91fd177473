"""What the rule of a step is given and returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import observation
from torch_olf.optim.clock import Clock
from torch_olf.optim.distributed.shards import Partition, any_sharded
from torch_olf.optim.groups import Group, parameters
from torch_olf.optim.minibatch.direction import AdamDirection
from torch_olf.optim.minibatch.pending import Scaling
from torch_olf.optim.minibatch.scratch import Scratch
from torch_olf.optim.observation import Mean
from torch_olf.optim.reads import HostReads


@dataclass
class Batch:
    """All that one step works on."""

    groups: list[Group]
    state: dict[Tensor, Any]
    clock: Clock
    floor: float
    direction: AdamDirection
    #: This rank's own, until ``share``.
    seen: Mean
    #: What has scaled ``.grad``, where that is known.
    scaling: Scaling | None
    scratch: Scratch
    partition: Partition
    #: Warnings by topic, to be given once the step is whole.
    notes: dict[str, str] = field(default_factory=dict)
    #: By player, the most that its constraints allow its step to be, as a multiple of the last.
    growth: dict[str, float] = field(default_factory=dict)
    reads: HostReads = field(default_factory=HostReads)

    def __post_init__(self) -> None:
        #: What waits for ``share``; None once that has been called.
        self._waiting: list[Callable[[], object]] | None = []
        #: The groups that have gradients, each with its parameters that have one.
        self.moving = [(group, found) for group in self.groups if (found := _moving(group))]
        #: Those of them that have no "set", and those that have one.
        self.free = [own for own in self.moving if own[0]["set"] is None]
        self.on_sets = [own for own in self.moving if own[0]["set"] is not None]
        self.is_sharded = any_sharded(parameters(self.groups))
        if self.is_sharded:
            for p in parameters(self.groups):
                self.partition.prepare(p)

    def share(self, numbers: Tensor | None = None, norms: Sequence[int] = ()) -> list[float]:
        """Agree with the other ranks on ``seen`` and on the time, and read the numbers' means.

        A step does so once, before it changes anything. That is its one all-reduce. The numbers at
        the positions ``norms`` came from ``total_norm``. Without numbers, the device is not read.
        """
        ranks, lap = self.partition.ranks, self.clock.read()
        extra = [] if numbers is None else [numbers]
        norms = norms if self.is_sharded else ()
        for i in norms:
            extra[0][i].square_()
        if is_sent := lap is not None and ranks.size > 1:
            device = next(iter(extra or parameters(self.groups))).device
            extra.append(torch.full((1,), lap or 0.0, dtype=torch.float32, device=device))
        self.seen, means = observation.shared(self.seen, ranks, extra)
        if is_sent:
            self.reads.later(means[-1], lambda agreed: self.clock.begin_step(lap, *agreed))
        else:
            self.clock.begin_step(lap, lap)
        waiting, self._waiting = self._waiting or [], None
        for action in waiting:
            action()
        found = [] if numbers is None else self.reads.now(means[0])
        for i in norms:
            found[i] = math.sqrt(found[i])
        return found

    def when_shared(self, action: Callable[[], object]) -> None:
        """Call ``action`` once ``seen`` is that of all ranks, before the step reads the device."""
        if self._waiting is None:
            action()
        else:
            self._waiting.append(action)

    def pooled(self, sums: Tensor) -> Tensor:
        """Return sums over parameters or gradients at once, which for shards takes an exchange."""
        return self.partition.ranks.average([sums])[0] if self.is_sharded else sums

    @property
    def momentum(self) -> float:
        """The β₁ that stands for the whole model's."""
        return float(self.groups[0]["betas"][0])


@dataclass
class Advance:
    """What a rule measured and did. Without a loss, ``objective`` is NaN."""

    objective: Any
    #: The norm of the gradient; in a game, without its noise.
    stationarity: float
    #: How far each group was allowed to move, in Adam's units.
    steps: list[float]
    #: The same for the parameters whose step is not their group's.
    own_steps: dict[Tensor, float] = field(default_factory=dict)
    #: The longest step that a group took, and whether its limit set it, and not a law. They are
    #: final once the step's reads have been delivered.
    lr: float = 0.0
    limited: bool = False
    #: The step to which the rule's slopes belong, before any parameter's own factor.
    usual: float = 0.0


def _moving(group: Group) -> list[Tensor]:
    found = [p for p in group["params"] if p.grad is not None and p.numel()]
    for p in found:
        if p.grad.is_sparse:
            raise RuntimeError(
                "OLFAdam, like Adam, does not support sparse gradients. Build the embedding with "
                "sparse=False, or give its parameters to torch.optim.SparseAdam."
            )
    return found
