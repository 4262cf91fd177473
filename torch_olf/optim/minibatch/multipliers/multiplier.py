"""The entries of one constraint: their multipliers λ, and their excess e over the plan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from torch_olf.optim.minibatch.multipliers.entries import Entries, pick, put
from torch_olf.optim.minibatch.multipliers.gain import Gain
from torch_olf.optim.minibatch.multipliers.plan import Tick
from torch_olf.optim.observation import Kind
from torch_olf.optim.schema import Count, StepIndex, shaped, sized

PerEntry = Annotated[Tensor, shaped("entries")]
Shape = Annotated[list[Count], sized("entries", math.prod)]
#: The step that last saw each entry, or one number while that is the same for all.
Visits = Annotated[Tensor, shaped("entries", dtype=torch.long)] | StepIndex


@dataclass
class Multiplier:
    """The state of each entry of a constraint."""

    kind: Kind
    shape: Shape
    #: λ.
    value: PerEntry
    #: The violation from which the plan falls.
    first: PerEntry
    #: The latest e, its latest change in the controller's terms, and its average.
    excess: PerEntry
    change: PerEntry
    average: PerEntry
    visited: Visits = -1

    @classmethod
    def new(cls, kind: str, whole: Tensor) -> Multiplier:
        """Return the state for a constraint with the shape, dtype and device of ``whole``."""
        value, first, excess, change, average = (whole.new_zeros(whole.numel()) for _ in range(5))
        return cls(kind, list(whole.shape), value, first, excess, change, average)

    def error(self, entries: Entries, values: Tensor, tick: Tick, gain: Gain) -> Tensor:
        """Return the e that weighs the entries, which have ``values`` now.

        A weight that depends on this batch would penalise the constraint's variance too. So it is
        the last step's e, unless the values move smoothly or that step did not see the entry.
        """
        last, visited = pick(self.excess, entries), self.visited
        if self.lags(tick.step, gain):
            return last
        now = values.detach().to(last)
        if tick.share:
            now = now.sub(pick(self.first, entries), alpha=tick.share)
        if isinstance(visited, int):
            return now.lerp(last, -gain.lead) if gain.lead and visited == tick.step - 1 else now
        visited = pick(visited, entries)
        if tick.share:
            now.masked_fill_(visited < 0, 0.0)  # Its plan will start from this value.
        return now if gain.current else torch.where(visited == tick.step - 1, last, now)

    def lags(self, step: int, gain: Gain) -> bool:
        """Return whether every entry is weighed by the last step's e, whatever its value now."""
        return isinstance(self.visited, int) and self.visited == step - 1 and not gain.current

    def moved(self, entries: Entries, push: Tensor, scale: Tensor | None, by: float = 1) -> Tensor:
        """Return λ + by·push within its range, for a push in the controller's terms."""
        value = pick(self.value, entries)
        moved = value.add(push, alpha=by) if scale is None else value.addcmul(push, scale, value=by)
        return moved.clamp_(min=0.0) if self.kind == "ineq" else moved

    def active(self, entries: Entries, excess: Tensor) -> Tensor:
        """Return 1 where the constraint acts on the parameters, and 0 elsewhere."""
        if self.kind == "eq":
            return torch.ones_like(excess)
        return torch.maximum(excess, pick(self.value, entries)).sign_()

    def observe(
        self, entries: Entries, values: Tensor, tick: Tick, rate: float
    ) -> tuple[Tensor, Tensor, Tensor | int]:
        """Take in a step's values. Return e, its change in one step, and the time unseen."""
        new, gap = self._visit(entries, tick.step)
        excess = self._follow(entries, values, new, tick) if tick.share else values
        change = excess - pick(self.excess, entries)
        weight: Tensor | float
        if isinstance(gap, Tensor):
            change.masked_fill_((gap > 1) | new, 0.0)
            weight = (gap * rate).clamp_(max=1.0).masked_fill_(new, 1.0)  # type: ignore[arg-type]
        else:
            change, weight = (change.zero_(), 1.0) if new else (change, min(gap * rate, 1.0))
        self.excess = put(self.excess, entries, excess)
        self.average = put(self.average, entries, pick(self.average, entries).lerp(excess, weight))
        return excess, change, gap

    def _visit(self, entries: Entries, step: int) -> tuple[Tensor | bool, Tensor | int]:
        """Mark the entries as seen. Return which are new, and the steps since each was seen."""
        visits, self.visited = self.visited, step
        if isinstance(visits, int):
            if entries is None:
                return visits < 0, step - visits
            visits = torch.full_like(self.value, visits, dtype=torch.long)
        visited = pick(visits, entries)
        if entries is not None:
            self.visited = visits.index_fill_(0, entries, step)
        return visited < 0, (step - visited).to(self.value.dtype)

    def _follow(self, entries: Entries, values: Tensor, new: Tensor | bool, tick: Tick) -> Tensor:
        """Start the entries' plans, or tighten them, and return the excess."""
        first, whole = pick(self.first, entries), values / tick.share
        now = whole.clamp(min=0) if self.kind == "ineq" else whole
        if tick.own:
            # Its plan starts from the first violation, whenever that comes.
            starts = (first == 0) & (now != 0)
            average = pick(self.average, entries).masked_fill(starts, 0.0)
            self.average = put(self.average, entries, average)
            first = kept = torch.where(starts, now, first)
        else:
            if new is not False:
                first = now if new is True else torch.where(new, now, first)
            # The default plan goes on from the best value so far. If it waited instead, λ would
            # fall to zero and an easy objective would undo the network, as a VAE's KL term does.
            if tick.chosen:
                kept = first
            elif self.kind == "ineq":
                kept = torch.minimum(first, now)
            else:
                first = kept = first.clamp(now.clamp(max=0), now.clamp(min=0))
        self.first = put(self.first, entries, kept)
        return (whole - first).mul_(tick.share)  # Exactly zero where a plan starts.
