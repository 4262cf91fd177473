"""One constraint's multiplier: a proportional-integral controller that tracks the law's plan.

The plan asks a first violation c₀ to be c₀·√(plan/V₀) by now, and e is the excess over that. The
constraint's weight in the Lagrangian is λ + K·e, and each step adds ω·K·e to λ. For an inequality
both are cut off at zero. ω is the rate of decay that the law asks for, and K comes from ``gains``.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.observation import Kind
from torch_olf.optim.schema import Count, StepIndex, shaped, sized

#: Positions in a flattened constraint; None for all of them.
Entries = Tensor | None
_PerEntry = Annotated[Tensor, shaped("entries")]

#: Far above any multiplier that means something, and well within float32.
LARGEST = 1e30


class Tick(NamedTuple):
    """What the law asks of one step."""

    #: Steps taken before this one.
    step: int
    #: √(plan/V₀), the share of its first violation that a constraint may still have.
    allowance: float
    #: ω, per step.
    rate: float

    @property
    def averaging(self) -> float:
        """The weight of this step in a running average."""
        return max(self.rate, 1 / (self.step + 1))


def pick(vector: Tensor, entries: Entries) -> Tensor:
    """Return some entries of a vector, or the vector itself for all of them."""
    return vector if entries is None else vector.index_select(0, entries)


@dataclass
class Multiplier:
    """For each entry: λ as ``value``, c₀, e, the e that will weigh it, and the average of c."""

    kind: Kind
    shape: Annotated[list[Count], sized("entries", math.prod)]
    value: _PerEntry
    first: _PerEntry
    excess: _PerEntry
    forecast: _PerEntry
    average: _PerEntry
    #: The step that last saw each entry, or one number while that is the same for all.
    visited: Annotated[Tensor, shaped("entries", dtype=torch.long)] | StepIndex = -1

    def error(self, entries: Entries, values: Tensor, tick: Tick) -> Tensor:
        """Return the e that weighs the entries, which have ``values`` now.

        It is the last step's where there is one, since a weight that depends on this batch would
        penalise the constraint's variance too. An entry that comes rarely needs its value now.
        """
        last = pick(self.forecast, entries)
        if self._all_seen_last_step(tick):
            return last
        visited = pick(self._visits(), entries)
        now = torch.sub(values, self._first(entries, values, visited), alpha=tick.allowance)
        return torch.where(visited == tick.step - 1, last, now)

    def weight(self, entries: Entries, excess: Tensor, gain: Tensor, share: float = 1.0) -> Tensor:
        """Return λ + share·K·e, within its range."""
        weight = torch.addcmul(pick(self.value, entries), gain, excess, value=share)
        return weight.clamp_(0.0 if self.kind == "ineq" else -LARGEST, LARGEST)

    def active(self, entries: Entries, excess: Tensor) -> Tensor:
        """Return where the constraint acts on the parameters."""
        if self.kind == "eq":
            return torch.ones_like(excess, dtype=torch.bool)
        return (excess > 0) | (pick(self.value, entries) > 0)

    def advance(
        self,
        entries: Entries,
        values: Tensor,
        margin: Tensor,
        lead: Tensor,
        gain: Tensor,
        tick: Tick,
    ) -> Tensor:
        """Take in a step's values and move λ, aiming ``margin`` below zero.

        The next weight will use e as it should be ``lead`` steps on. Return each entry's change
        since the last step, or zero if that step did not see it.
        """
        last = pick(self.excess, entries)
        if entries is None and self._all_seen_last_step(tick):
            self.average.lerp_(values, tick.averaging)
            excess = torch.sub(values, self.first, alpha=tick.allowance).add_(margin)
            self.value, self.visited = self.weight(None, excess, gain, tick.rate), tick.step
            change = excess - last
            self.excess, self.forecast = excess, excess.addcmul(lead, change)
            return change
        visits = self._visits()
        visited = pick(visits, entries)
        is_new, gap = visited < 0, (tick.step - visited).to(values.dtype)
        # A rare visit makes up for the steps that it missed, up to one whole correction.
        share = (gap * tick.rate).clamp_(max=1.0)
        first = self._first(entries, values, visited)
        excess = torch.sub(values, first, alpha=tick.allowance).add_(margin)
        change = (excess - last).masked_fill_(is_new | (gap > 1), 0.0)
        for own, update in (
            (self.forecast, excess.addcmul(lead, change)),
            (self.first, first),
            (self.excess, excess),
            (self.average, pick(self.average, entries).lerp(values, share.masked_fill(is_new, 1))),
            (self.value, self.weight(entries, excess * share, gain)),
        ):
            own[slice(None) if entries is None else entries] = update
        self.visited = tick.step if entries is None else visits.index_fill_(0, entries, tick.step)
        return change

    def _all_seen_last_step(self, tick: Tick) -> bool:
        return isinstance(self.visited, int) and 0 <= self.visited == tick.step - 1

    def _visits(self) -> Tensor:
        if isinstance(self.visited, Tensor):
            return self.visited
        return torch.full_like(self.value, self.visited, dtype=torch.long)

    def _first(self, entries: Entries, values: Tensor, visited: Tensor) -> Tensor:
        violation = values.clamp_min(0) if self.kind == "ineq" else values
        return torch.where(visited < 0, violation, pick(self.first, entries))
