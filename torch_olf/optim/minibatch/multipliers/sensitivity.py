"""What the probes have shown of a constraint: its entries' slopes, its response h and its price.

An entry's slope is |√P·∇c|. The controller sees c/slope and λ·slope, in which all entries answer
alike, whatever their units and those of the loss that pushes against them. In those terms,
h = step·∇cᵀP∇c is how far a step moves c for each unit of λ, and the price is the |λ| at which the
constraint pulls as hard as the objective. Both are measured along a mix of the entries, and so
include their coupling.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.optim.minibatch.multipliers.entries import Entries, pick, put
from torch_olf.optim.minibatch.multipliers.probe import Answer
from torch_olf.optim.reads import HostReads
from torch_olf.optim.schema import OPTIONAL, Size, StepIndex, shaped

#: The weight of a new probe against the earlier ones. A weaker pull of the objective gets its
#: square: that gradient vanishes near its own minimum, while Adam's divisor remembers it.
REFRESH = 0.5
#: A slope along one random direction is rough. It counts once it has this many samples.
SAMPLES = 3
#: Gains that differ by chance spoil coupled entries. So an entry counts as typical within this many
#: e-folds, over the root of its samples: about two standard errors of the logarithm.
ALIKE = 2.0

_PerEntry = Annotated[Tensor, shaped("entries", signed=False)]


@dataclass
class Sensitivity:
    """Each entry's slope, what that is estimated from, and what the entries share."""

    #: As a multiple of the typical one.
    slope: _PerEntry
    #: The mean of the probes' samples, and their number.
    mean: _PerEntry
    samples: _PerEntry
    #: The largest |c|. It has the slope's units, and stands in until there are enough samples.
    size: _PerEntry
    #: The geometric mean of the sizes while any of them stands in, and otherwise 0.
    typical: Size = 0.0
    #: The step of the latest probe.
    probed: StepIndex = -1
    #: By parameter, in the order of the groups, h for a step of 1.
    response: list[Size] = field(default_factory=list)
    price: Size = 0.0
    #: The price times the norm of the mix's gradient: how hard the objective pulls.
    pull: Size = 0.0
    #: The fourth power of the cosine between the objective's gradient and the mix's. It is 1 at a
    #: solution, and near 0 while a network trains.
    balance: Size = 0.0
    #: 1 for an entry that depends on a follower, −1 for one that has not, and 0 if never probed.
    #: None while no entry does.
    inner: Annotated[Annotated[Tensor, shaped("entries")] | None, OPTIONAL] = None

    @classmethod
    def new(cls, like: Tensor) -> Sensitivity:
        """Return the state before any measurement."""
        mean, samples, size = (like.new_zeros(like.numel()) for _ in range(3))
        return cls(torch.ones_like(mean), mean, samples, size)

    @property
    def draws(self) -> int:
        """The samples that the next probe takes. The first comes before any weight is applied."""
        return 0 if self.slope.shape[0] < 2 else 1 if self.response else 4 * SAMPLES

    def scale(
        self, entries: Entries, excess: Tensor, typical: Tensor | None = None
    ) -> Tensor | None:
        """Return 1/slope for entries that have this excess, or None for a single entry.

        ``typical`` is a new value of that field, which has not been read yet.
        """
        if self.slope.shape[0] == 1:
            return None
        slope = pick(self.slope, entries)
        if typical is not None or self.typical:
            # An entry whose size was small by chance must not get a huge weight.
            least = excess.abs().mul_(pick(self.samples, entries) < SAMPLES)
            unit = self.typical if typical is None else typical.where(typical > 0, math.inf)
            slope = torch.maximum(slope, least.div_(unit * math.exp(ALIKE)))
        return slope.reciprocal()

    def at(self, steps: Sequence[float]) -> float:
        """Return h when each parameter takes its step."""
        return sum(map(operator.mul, self.response, steps))

    def binds_follower(self, entries: Entries) -> Tensor:
        """Return which entries do. One that no probe has seen yet is taken to be like those."""
        assert self.inner is not None
        return pick(self.inner, entries) >= 0

    def observe(self, entries: Entries, values: Tensor, reads: HostReads) -> Tensor | None:
        """Take in a step's values, if the sizes are still needed. Return any new ``typical``."""
        if self.slope.shape[0] > 1 and (self.typical or not self.price):
            size = torch.maximum(pick(self.size, entries), values.abs())
            self.size = put(self.size, entries, size)
            if not self.price:
                reads.later(typical := self._estimate(), self._set_typical)
                return typical
        return None

    def sampled(self, table: Tensor, reads: HostReads) -> tuple[Sensitivity, Tensor]:
        """Return a copy that has the slopes in ``probe.take``'s table, and the mix's length."""
        twin, (counts, mix, _, *draws) = replace(self), self._rows(table)
        for slopes in draws:
            typical = twin._learn_slopes(slopes.abs())
        if draws:
            reads.later(typical, twin._set_typical)
        # The mix was divided by the share of the entries that it covers.
        return twin, (wide(mix) * twin.slope).norm() * wide(counts > 0).mean().rsqrt()

    def learn(self, answer: Answer, table: Tensor, length: float) -> None:
        """Take in the rest of a probe that has been ``sampled``."""
        if answer.follower:
            counts, _, inner = self._rows(table[:3])
            self._learn_follower(inner != 0, counts > 0)
        found, price = (
            [h / length / length for h in answer.response if length],
            answer.price * length,
        )
        if not (found and math.isfinite(sum(found) + price)):
            return
        earlier = self.response + found[len(self.response) :] if self.price else found
        self.response = [old + REFRESH * (h - old) for old, h in zip(earlier, found, strict=False)]
        # The first mix, which has several draws, knew no slopes. Its price misleads.
        if not price or len(table[3:]) > 1:
            return
        self.balance += REFRESH * (answer.balance**2 - self.balance)
        # A constraint that comes when the objective is at rest must still move Adam's divisor.
        pull, before = answer.price * answer.norm, self.pull or answer.divisor
        self.pull = max(pull, before + REFRESH**2 * (pull - before))
        price = self.pull / answer.norm * length
        # A mix that nearly cancels, or a gradient that starts at zero, gives a huge price.
        self.price = min((self.price or price) ** (1 - REFRESH) * price**REFRESH, price / REFRESH)

    def _rows(self, table: Tensor) -> list[Tensor]:
        """Return the counts in a probe's table, and then the means of its other rows."""
        counts, *rows = table.to(self.slope)
        return [counts, *((row / counts).nan_to_num_(0.0) for row in rows)]

    def _set_typical(self, read: Sequence[float]) -> None:
        (self.typical,) = read

    def _learn_follower(self, depends: Tensor, seen: Tensor) -> None:
        # Without a second derivative no entry shows it, and all are taken to.
        depends = torch.where(depends.any(), depends, seen)
        inner = torch.zeros_like(self.slope) if self.inner is None else self.inner
        self.inner = inner.masked_fill(seen & (inner == 0), -1.0).masked_fill_(depends, 1.0)

    def _learn_slopes(self, slopes: Tensor) -> Tensor:
        known = (slopes / self.slope).log_().isfinite()

        def levelled(found: Tensor) -> Tensor:
            # The geometric mean stays, so that entries which are sampled at different times agree.
            logs = (found / self.slope).log_().masked_fill_(~known, 0.0)
            return found / (logs.sum() / known.sum()).exp_()

        self.samples = self.samples + known
        rate = self.samples.clamp(max=2 * SAMPLES).reciprocal_()
        self.mean = torch.where(known, levelled(self.mean.lerp(levelled(slopes), rate)), self.mean)
        return self._estimate()

    def _estimate(self) -> Tensor:
        """Set the slopes, and return ``typical``.

        They are drawn towards the typical one by Breiman's non-negative garrote.
        """
        guessed, sizes = self.samples < SAMPLES, self.size.log()
        typical = sizes.nan_to_num(neginf=math.nan).nanmean()
        logs = torch.where(guessed, sizes - typical, self.mean.log()).nan_to_num_(0.0, 0.0, 0.0)
        # An average that forgets at the rate 1/n is as good as one of about 2n samples.
        # Where no probe gives slopes at all, the sizes have to be trusted.
        worth = torch.where(self.samples.any(), self.samples, math.inf)
        doubt = ALIKE**2 / worth.clamp_(SAMPLES, 4 * SAMPLES)
        self.slope = (1 - doubt / logs.square()).clamp_(min=0).mul_(logs).exp_()
        return (typical.exp() * guessed.any()).nan_to_num_(0.0)
