"""A game's direction for one parameter group: what a step measures, and how it moves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.groups import Group, limits
from torch_olf.optim.minibatch.game.step_size import PlayerState, Rates, player

#: v averages ½Δg² + STEADY·g², so a gradient that holds steady allows a longer step than one that
#: is noisy or turns. With a fixed "lr" it averages g², as in Adam.
STEADY = 0.5
#: v remembers about 100 steps. With 1,000, a player whose loss saturates never returns.
FORGETTING = 0.01
#: No entry moves by more than this many full steps, or one burst would inflate the radius.
LONGEST = 5.0
#: Keeps 0/0 away. Gradients are in units of their first size, so it does not depend on their scale.
TINY = 1e-15


class GroupDirection:
    """The parameters of one group that have a gradient. Building it changes nothing."""

    def __init__(self, group: Group, parameters: list[Tensor], state: dict[Tensor, Any]) -> None:
        self.group, self.parameters, self.state = group, parameters, state
        self.player = player(group)
        self.g = [_wide(p.grad) for p in parameters if p.grad is not None]
        self.z = [_wide(p) for p in parameters]
        self.own = [
            state.get(p) or self._new_state(z, g)
            for p, z, g in zip(parameters, self.z, self.g, strict=True)
        ]
        self.change = torch._foreach_sub(self.g, self._kept("gradient"))
        self.offset = torch._foreach_sub(self.z, self._kept("anchor"))

    def norms(self) -> Sequence[Tensor]:
        """Return the norms behind ``Motion``: for each of its sums, one per parameter."""
        travelled = torch._foreach_sub(self.z, self._kept("origin"))
        vectors = [*self.g, *self.change, *travelled, *self.offset, *self._kept("drift")]
        return torch._foreach_norm(vectors, 2, torch.float64)

    def move(self, player: PlayerState, step: float, rates: Rates, estimate: bool) -> None:
        """Update the state and the parameters. ``step`` is before the throttle and the landing."""
        self.state.update(zip(self.parameters, self.own, strict=True))
        torch._foreach_copy_(self._kept("gradient"), self.g)
        if not rates.throttle:
            return
        direction = self._direction(player, rates, estimate)
        step, pull = step * rates.throttle * rates.landing, player.pull(rates)
        for z, own in zip(self.z, self.own, strict=True):
            if "rounding" in own:
                z.add_(own["rounding"])
        torch._foreach_add_(self._kept("anchor"), self.offset, alpha=rates.follow)
        torch._foreach_lerp_(self._kept("drift"), self.offset, rates.follow)
        if pull and step:
            torch._foreach_add_(self.z, self.offset, alpha=-pull)
        if self.group["weight_decay"]:
            torch._foreach_mul_(self.z, 1 - step * self.group["weight_decay"])
        torch._foreach_add_(
            self.z, list(direction), alpha=step if self.group["maximize"] else -step
        )
        for p, z, own in zip(self.parameters, self.z, self.own, strict=True):
            if z is not p:
                # Half precision would lose the small steps.
                own["rounding"] = z - p.copy_(z)

    def _direction(self, player: PlayerState, rates: Rates, estimate: bool) -> Sequence[Tensor]:
        """Update v, and return (g + optimism·Δg)/√v."""
        direction = torch._foreach_div(self.g, player.unit or 1.0)
        torch._foreach_div_(self.change, player.unit or 1.0)
        power = torch._foreach_mul(direction, direction)
        if estimate:
            torch._foreach_mul_(power, STEADY)
            torch._foreach_addcmul_(power, self.change, self.change, 0.5)
        for own in self.own:
            own["mass"] += rates.throttle * (1 - FORGETTING * own["mass"])
        weights = [rates.throttle / own["mass"] for own in self.own]
        torch._foreach_lerp_(self._kept("power"), power, weights)
        divisor = torch._foreach_sqrt(self._kept("power"))
        torch._foreach_add_(divisor, TINY)
        torch._foreach_add_(direction, self.change, alpha=player.optimism())
        torch._foreach_div_(direction, divisor)
        # The cut widens as the step falls, so that it leaves no bias under skewed noise.
        torch._foreach_clamp_max_(direction, LONGEST / rates.landing)
        torch._foreach_clamp_min_(direction, -LONGEST / rates.landing)
        return direction

    def _kept(self, name: str) -> list[Tensor]:
        return [own[name] for own in self.own]

    def _new_state(self, z: Tensor, g: Tensor) -> dict[str, Any]:
        origin = z.clone()
        if self.group["bounds"] is not None:
            origin.clamp_(*limits(self.group, origin))
        zeros = {name: torch.zeros_like(z) for name in ("power", "drift")}
        return {
            "origin": origin,
            "anchor": origin.clone(),
            "gradient": g.clone(),
            "mass": 0.0,
            **zeros,
        }


def _wide(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.element_size() < 4 else tensor
