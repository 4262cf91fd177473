"""One backward pass that gives each player the gradient of its own Lagrangian.

A minimiser's ``.grad`` is ∇(loss + penalty). A maximiser's is ∇(loss − penalty): it moves up its
gradient, as in torch.optim, and must still move down the penalty. A leader foresees what binds its
follower, and so has a penalty of its own.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.distributed import passes
from torch_olf.optim.groups import Group, trained

#: A number to differentiate, and the parameters that get its gradient.
Share = tuple[Tensor, list[Tensor]]


class Penalty(NamedTuple):
    """The constraints' term for the groups that do not follow, and for those that do."""

    leader: Tensor
    follower: Tensor

    def of(self, sign: int, follows: bool) -> Tensor:
        """Return what a group adds to its loss. ``sign`` is −1 if it maximises."""
        term = self.follower if follows else self.leader
        return term if sign > 0 else -term


def lagrangian(
    groups: Sequence[Group], losses: Mapping[str | None, Tensor], penalty: Penalty | None
) -> Tensor:
    """Return the sum of the losses and the penalty, with each player's own gradient."""
    if None not in losses:
        owed = shares(groups, losses, penalty)
        total = sum(loss.detach() for loss in losses.values())
        return _routed(total if penalty is None else total + penalty.leader.detach(), owed)
    if penalty is None:
        return losses[None]
    # The usual pass does most of the work, and also reaches what the optimizer does not hold.
    total = losses[None] + penalty.leader
    adversaries: dict[bool, list[Tensor]] = {}
    for group in groups:
        if group["maximize"]:
            adversaries.setdefault(group["follows"], []).extend(trained([group]))
    owed = [(penalty.of(-1, follows) - penalty.leader, own) for follows, own in adversaries.items()]
    return _routed(total, owed) if any(adversaries.values()) else total


def shares(
    groups: Sequence[Group], losses: Mapping[str | None, Tensor], penalty: Penalty | None = None
) -> list[Share]:
    """Return what each player differentiates. One that has no loss rests."""
    players: dict[tuple[str | None, int, bool], list[Tensor]] = {}
    for group in groups:
        if group["player"] in losses:
            sign = -1 if group["maximize"] and penalty is not None else 1
            role = group["player"], sign, group["follows"] and penalty is not None
            players.setdefault(role, []).extend(trained([group]))
    return [
        (losses[name] if penalty is None else losses[name] + penalty.of(sign, follows), parameters)
        for (name, sign, follows), parameters in players.items()
    ]


def gradients(
    owed: Sequence[Share], seed: Tensor | None = None, keep_graph: bool = True
) -> list[Tensor | None]:
    """Return the gradient of every parameter in ``owed``, by one backward pass per share."""
    found: list[Tensor | None] = []
    for i, (value, parameters) in enumerate(owed):
        if not (parameters and value.requires_grad):
            found += [None] * len(parameters)
            continue
        own = None if seed is None else seed.to(value)
        found += passes.gradients(
            value, parameters, own, keep_graph=keep_graph or i + 1 < len(owed)
        )
    return found


def _routed(value: Any, owed: list[Share]) -> Tensor:
    return _Route.apply(value, owed, *(p for _, parameters in owed for p in parameters))


class _Route(torch.autograd.Function):
    """The identity, whose backward pass also sends each share's gradient to its parameters.

    They arrive through autograd, so loss scaling, accumulation and DDP's reduction all apply.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, owed: list[Share], *parameters: Tensor) -> Tensor:
        ctx.owed = owed
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        continues = ctx.needs_input_grad[0]
        found = gradients(ctx.owed, seed, keep_graph=continues)
        if not continues:
            passes.announce([value for value, _ in ctx.owed])
        return (seed if continues else None, None, *found)
