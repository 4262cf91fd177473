"""The tensors of a game's step: what is measured of a group, and how it moves."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.devices import wide, widest
from torch_olf.optim.groups import Group, limits
from torch_olf.optim.minibatch.game.step_size import FORGETTING, HUGE, STEADY, Motion, Move

#: A gradient's share of m, the average of the earlier ones.
RECENT = 0.15
#: Under momentum no entry moves by more than this many full steps. m goes on learning while the
#: run waits, and v does not, so nothing else bounds their ratio.
LONGEST = 6.0
#: Keeps 0/0 away. Gradients are in units of their first size, so it does not depend on their scale.
TINY = 1e-15


class GroupDirection:
    """The parameters of one group that have a gradient. Building it changes nothing."""

    def __init__(self, group: Group, parameters: list[Tensor], state: dict[Tensor, Any]) -> None:
        self.group, self.parameters, self.state = group, parameters, state
        self.g = [_wide(p.grad) for p in parameters if p.grad is not None]
        self.z = [_wide(p) for p in parameters]
        self.own = [
            self._whole(state.get(p) or {}, z, g)
            for p, z, g in zip(parameters, self.z, self.g, strict=True)
        ]
        self.change = torch._foreach_sub(self.g, self._kept("gradient"))
        self.surprise = torch._foreach_sub(self.g, self._kept("average"))

    def norms(self) -> Sequence[Tensor]:
        """Return the norms that ``motion`` reads."""
        travelled = torch._foreach_sub(self.z, self._kept("origin"))
        vectors = [*self.g, *self.change, *self._kept("average"), *self.surprise, *travelled]
        dtype = torch.float64
        if any(widest(device) != dtype for device in {z.device for z in self.z}):
            return [wide(norm) for norm in torch._foreach_norm(vectors)]
        return torch._foreach_norm(vectors, 2, dtype)

    def motion(self, norms: Iterator[float]) -> Motion:
        """Return the group's sums, from as many ``norms`` as it has."""
        count = len(self.parameters)
        sums = [sum(x * x for x in itertools.islice(norms, count)) for _ in Motion._fields[:-1]]
        return Motion._make([*sums, sum(p.numel() for p in self.parameters)])

    def move(self, move: Move, estimate: bool) -> None:
        """Update the state and the parameters."""
        self.state.update(zip(self.parameters, self.own, strict=True))
        torch._foreach_copy_(self._kept("gradient"), self.g)
        torch._foreach_add_(self._kept("average"), self.surprise, alpha=RECENT)
        for z, own in zip(self.z, self.own, strict=True):
            if "rounding" in own:
                z.add_(own["rounding"])
        torch._foreach_lerp_(self._kept("anchor"), self.z, move.follow)
        if not move.weight:
            return
        step = move.step * self.group["lr"]
        shift = self._direction(move, estimate)
        torch._foreach_mul_(shift, -step if self.group["maximize"] else step)
        if step:
            offset = torch._foreach_sub(self.z, self._kept("anchor"))
            torch._foreach_add_(shift, offset, alpha=move.pull)
        if self.group["bounds"] is not None:
            # An entry that presses on its bound has had its gradient hidden. It stays there.
            torch._foreach_mul_(shift, [g != 0 for g in self.g])
        if self.group["weight_decay"]:
            torch._foreach_mul_(self.z, 1 - step * self.group["weight_decay"])
        torch._foreach_sub_(self.z, shift)
        for p, z, own in zip(self.parameters, self.z, self.own, strict=True):
            if z is not p:
                # Half precision would lose the small steps.
                own["rounding"] = z - p.copy_(z)

    def _direction(self, move: Move, estimate: bool) -> Any:
        """Update v, and return the gradient, looking ahead or back, over √v."""
        direction = torch._foreach_div(self.g, move.unit)
        torch._foreach_div_(self.change, move.unit)
        for vector in (direction, self.change) if move.is_huge else ():
            torch._foreach_clamp_max_(vector, HUGE)
            torch._foreach_clamp_min_(vector, -HUGE)
        power = torch._foreach_mul(direction, direction)
        if estimate:
            torch._foreach_mul_(power, STEADY)
            torch._foreach_addcmul_(power, self.change, self.change, 0.5)
        for own in self.own:
            own["mass"] += move.weight * (1 - FORGETTING * own["mass"])
        weights = [move.weight / own["mass"] for own in self.own]
        torch._foreach_lerp_(self._kept("power"), power, weights)
        divisor = torch._foreach_sqrt(self._kept("power"))
        torch._foreach_add_(divisor, TINY)
        torch._foreach_add_(direction, self.change, alpha=move.optimism)
        if move.momentum:
            average = torch._foreach_div(self._kept("average"), move.unit)
            torch._foreach_lerp_(direction, average, move.momentum)
        torch._foreach_div_(direction, divisor)
        if move.momentum:
            torch._foreach_clamp_max_(direction, LONGEST)
            torch._foreach_clamp_min_(direction, -LONGEST)
        return direction

    def _kept(self, name: str) -> list[Tensor]:
        return [own[name] for own in self.own]

    def _whole(self, state: dict[str, Any], z: Tensor, g: Tensor) -> dict[str, Any]:
        """Return a parameter's state, with what it lacks at its first turn or after a migration."""
        if "anchor" in state:
            return state
        start = z.clone()
        if self.group["bounds"] is not None:
            start.clamp_(*limits(self.group, start))
        new = {"origin": start, "gradient": g.clone(), "average": g.clone()}
        return {**new, "mass": 0.0, "power": torch.zeros_like(z), **state, "anchor": start.clone()}


def _wide(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.element_size() < 4 else tensor
