"""What the rule of a step is given and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, refuse_sharded
from torch_olf.optim.minibatch.direction import AdamDirection
from torch_olf.optim.minibatch.pending import Scaling
from torch_olf.optim.minibatch.scratch import Scratch
from torch_olf.optim.observation import Mean


@dataclass
class Batch:
    """All that one step works on."""

    groups: list[Group]
    state: dict[Tensor, Any]
    clock: Clock
    floor: float
    direction: AdamDirection
    seen: Mean
    #: What has scaled ``.grad``, where that is known.
    scaling: Scaling | None
    scratch: Scratch
    #: Warnings by topic, to be given once the step is whole.
    notes: dict[str, str] = field(default_factory=dict)
    #: By player, the most that its constraints allow its step to be, as a multiple of the last.
    growth: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: The groups that have gradients, each with its parameters that have one.
        self.moving = [(group, found) for group in self.groups if (found := _moving(group))]
        #: Those of them that have no "set", and those that have one.
        self.free = [own for own in self.moving if own[0]["set"] is None]
        self.on_sets = [own for own in self.moving if own[0]["set"] is not None]

    @property
    def momentum(self) -> float:
        """The β₁ that stands for the whole model's."""
        return float(self.groups[0]["betas"][0])


class Advance(NamedTuple):
    """What a rule measured and did. Without a loss, ``objective`` is NaN."""

    objective: Any
    #: The norm of the gradient; in a game, without its noise.
    stationarity: float
    #: How far each group was allowed to move, in Adam's units.
    steps: list[float]
    #: The same for the parameters whose step is not their group's.
    own_steps: Mapping[Tensor, float] = MappingProxyType({})
    #: The longest step that a group took, and whether its limit set it, and not a law.
    lr: float = 0.0
    limited: bool = False
    #: The step to which the rule's slopes belong, before any parameter's own factor.
    usual: float = 0.0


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
