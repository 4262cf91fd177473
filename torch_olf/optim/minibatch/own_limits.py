"""A limit for each tensor, beside that of the whole model.

Tensors can need steps that differ by decades: a new head and a pretrained body, gates and weights,
physical coefficients and a network. So each rises to Prodigy's bound on its own travel, by the rule
of ``step_size``, and all come down together. A tensor's step is the model's, times the ratio of
their limits.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated

from torch import Tensor

from torch_olf.optim.minibatch.step_size import MEMORY, Change
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import Positive, Size, shaped, sized

#: A random walk of n entries moves the bound by about √(Σstep²/2n). To pass the model's limit, a
#: tensor's bound must do so by this many times that, or a small one would run away by chance.
ERRORS = 3.0


@dataclass(slots=True)
class OwnLimit:
    """One tensor's limit, in the units of ``StepLimit.scale``."""

    scale: Positive
    #: The long average of its ``Sums.gain``, and the sum of its squared steps over as long a time.
    gain: float = 0.0
    walk: Size = 0.0

    def learn(self, gain: float, pull: float, entries: int, change: Change) -> None:
        """Take in its part of a step's ``Sums``."""
        self.gain += change.rate * (gain - self.gain)
        bound = self.gain / pull
        if bound > change.whole:
            bound = max(bound - ERRORS * math.sqrt(self.walk / (2 * entries)), change.whole)
        self.scale = change.apply(self.scale, bound)


@dataclass
class OwnLimits:
    """The limits by position in the groups. None for a tensor that has the model's."""

    each: Annotated[list[OwnLimit | None], sized("own limits")]
    #: A row for each, with its gain and its pull in the previous step.
    sums: Annotated[Tensor, shaped("own limits", 2)]

    def learn(self, sums: Sequence[float], every: Sequence[Tensor], change: Change) -> None:
        """Take in those rows, once they have been read. A tensor that rested has no pull."""
        for own, p, gain, pull in zip(self.each, every, sums[::2], sums[1::2], strict=False):
            if own and pull > 0:
                own.learn(gain, pull, p.numel(), change)


@dataclass
class Moves:
    """What one step gives each parameter, and learns of it."""

    limits: list[OwnLimit | None]
    positions: dict[Tensor, int]
    #: The model's scale.
    whole: float
    #: Whether no limit may pass it. A gate that did would saturate, out of its constraint's reach.
    constrained: bool
    sums: dict[Tensor, Tensor] = field(default_factory=dict)

    @classmethod
    def after(
        cls, last: OwnLimits | None, every: Iterable[Tensor], whole: float, constrained: bool
    ) -> "Moves":
        """Return those of a new step."""
        positions, limits = {p: i for i, p in enumerate(every)}, last.each if last else []
        return cls(
            [*limits, *[None] * (len(positions) - len(limits))], positions, whole, constrained
        )

    def ratio(self, p: Tensor, is_own: bool, step: float) -> float:
        """Return the ratio of its limit to the model's, whose step is about to be ``step``."""
        i = self.positions[p]
        self.limits[i] = limit = (self.limits[i] or OwnLimit(self.whole)) if is_own else None
        if limit is None:
            return 1.0
        if self.constrained:
            limit.scale = min(limit.scale, self.whole)
        ratio = limit.scale / self.whole
        limit.walk = MEMORY * MEMORY * limit.walk + (step * ratio) ** 2
        return ratio

    def kept(self) -> OwnLimits | None:
        """Return what the next step needs."""
        if not (self.sums and any(self.limits)):
            return None
        rested = next(iter(self.sums.values())).new_zeros(2)
        return OwnLimits(self.limits, gathered([self.sums.get(p, rested) for p in self.positions]))
