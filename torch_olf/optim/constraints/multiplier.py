"""One constraint's multiplier: a proportional-integral controller that tracks the law's plan.

The plan asks a first violation c₀ to be c₀·√(plan/V₀) by now, and e is the excess over that. The
constraint's weight in the Lagrangian is λ + K·e, and each step adds ω·K·e to λ. For an inequality
both are cut off at zero. ω is the rate of decay that the law asks for, and K comes from ``gains``.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

#: Positions in a flattened constraint; None for all of them.
Entries = Tensor | None

#: Far above any multiplier that means something, while its square is finite in float32.
LARGEST = 1e15
#: A constraint's values are averaged over about 20 steps, or fewer where the law is faster.
AVERAGING = 0.05


@dataclass(frozen=True)
class Tick:
    """What the law asks of one step.

    Attributes:
        step: Steps taken before this one.
        allowance: √(plan/V₀), the share of its first violation that a constraint may still have.
        rate: ω, per step.
    """

    step: int
    allowance: float
    rate: float

    @property
    def averaging(self) -> float:
        """The weight of this step in a running average."""
        return max(AVERAGING, self.rate, 1 / (self.step + 1))


def pick(vector: Tensor, entries: Entries) -> Tensor:
    """Return some entries of a vector, or the vector itself for all of them."""
    return vector if entries is None else vector.index_select(0, entries)


class Multiplier:
    """The rule, acting on ``state``, which is plain data in the optimizer's memory."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state
        self.is_inequality = state["kind"] == "ineq"

    @staticmethod
    def new_state(kind: str, like: Tensor) -> dict[str, Any]:
        """Return the state of a constraint with the whole shape, dtype and device of ``like``."""
        vectors = ("value", "first", "excess", "average")
        return {
            "kind": kind,
            "shape": list(like.shape),
            # The step that last saw each entry, or one number while that is the same for all.
            "visited": -1,
            **{vector: like.new_zeros(like.numel()) for vector in vectors},
        }

    def excess(self, entries: Entries, values: Tensor, tick: Tick) -> Tensor:
        """Return the e that weighs the entries, which have ``values`` now.

        It is the last step's where there is one, since a weight that depends on this batch would
        penalise the constraint's variance too. An entry that comes rarely needs its value now.
        """
        last = pick(self.state["excess"], entries)
        if self._all_seen_last_step(tick):
            return last
        visited = pick(self._visits(), entries)
        now = torch.sub(values, self._first(entries, values, visited), alpha=tick.allowance)
        return torch.where(visited == tick.step - 1, last, now)

    def weight(self, entries: Entries, excess: Tensor, gain: Tensor, share: float = 1.0) -> Tensor:
        """Return λ + share·K·e, within its range."""
        weight = torch.addcmul(pick(self.state["value"], entries), gain, excess, value=share)
        return weight.clamp_(0.0 if self.is_inequality else -LARGEST, LARGEST)

    def active(self, entries: Entries, excess: Tensor) -> Tensor:
        """Return where the constraint acts on the parameters."""
        if not self.is_inequality:
            return torch.ones_like(excess, dtype=torch.bool)
        return (excess > 0) | (pick(self.state["value"], entries) > 0)

    def violation(self, values: Tensor) -> Tensor:
        """Return the part of ``values`` that breaks the constraint."""
        return values.clamp_min(0) if self.is_inequality else values

    def advance(
        self, entries: Entries, values: Tensor, gain: Tensor, tick: Tick, pace: float
    ) -> None:
        """Take in a step's values, and move λ at ``pace`` times the law's rate."""
        state = self.state
        if entries is None and self._all_seen_last_step(tick):
            state["average"].lerp_(values, tick.averaging)
            state["excess"] = torch.sub(values, state["first"], alpha=tick.allowance)
            state["value"] = self.weight(None, state["excess"], gain, tick.rate * pace)
            state["visited"] = tick.step
            return
        visits = self._visits()
        visited = pick(visits, entries)
        # A rare visit makes up for the steps that it missed, up to one whole correction.
        gap = (tick.step - visited).to(values.dtype)
        share = (gap * tick.averaging).clamp_(max=1.0).masked_fill_(visited < 0, 1.0)
        first = self._first(entries, values, visited)
        excess = torch.sub(values, first, alpha=tick.allowance)
        changes = {
            "first": first,
            "excess": excess,
            "average": pick(state["average"], entries).lerp(values, share),
            "value": self.weight(entries, excess * (gap * tick.rate).clamp_(max=1.0), gain, pace),
        }
        if entries is None:
            state.update(changes, visited=tick.step)
            return
        for name, change in changes.items():
            state[name].index_copy_(0, entries, change)
        state["visited"] = visits.index_fill_(0, entries, tick.step)

    def _all_seen_last_step(self, tick: Tick) -> bool:
        visited = self.state["visited"]
        return isinstance(visited, int) and 0 <= visited == tick.step - 1

    def _visits(self) -> Tensor:
        visited = self.state["visited"]
        if isinstance(visited, Tensor):
            return visited
        return torch.full_like(self.state["value"], visited, dtype=torch.long)

    def _first(self, entries: Entries, values: Tensor, visited: Tensor) -> Tensor:
        return torch.where(visited < 0, self.violation(values), pick(self.state["first"], entries))
