"""How a constraint stands against its plan, and whether it has stalled."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_olf.optim.minibatch.multipliers.plan import Tick
from torch_olf.optim.schema import Count, Size

#: A violation is behind its plan beyond this many standard errors of its running average,
SIGNIFICANCE = 3.0
#: and beyond a share of its largest value, which falls from the first to the second with the plan.
TOLERANCE, RESOLUTION = 0.05, 1e-3
#: A violation makes progress when it falls by this factor. A multiplier that grows by as much in
#: the meantime is pushing in vain.
PROGRESS = 1.5
#: That is reported at the deadline, if it has lasted this many steps and this share of the run.
#: With no deadline the run may yet recover, so it takes ten times the steps and twice the share.
PATIENCE_STEPS, PATIENCE = 30, 0.2
#: A violation below this share of its largest value is not worth a warning. A network seldom meets
#: many equalities more closely.
NEGLIGIBLE = 0.01


class Norms(NamedTuple):
    """A step's norms over a constraint's entries, in the user's units."""

    #: Of the excess's change in this step.
    change: float
    violation: float
    residual: float
    first: float
    #: Of the running average of the values, slack ones too.
    size: float
    multiplier: float


class ConstraintState(NamedTuple):
    """One constraint after a step. All but ``multiplier`` are norms over its entries."""

    #: Of the running average of its values.
    violation: Size = 0.0
    #: Its block of S, in which a multiplier on a slack inequality counts too.
    residual: Size = 0.0
    #: λ, or its norm if there are several.
    multiplier: float = 0.0
    #: The violation from which its plan falls.
    first: Size = 0.0
    #: What its plan allows beyond the optimizer's law. That does not count in the run's V.
    credit: Size = 0.0
    #: Whether it is above its plan by more than noise explains, and by more than noise may excuse.
    behind: bool = False
    lost: bool = False
    #: Whether it is above the plan that the multiplier tracks, which may be a tighter one.
    pressing: bool = False


@dataclass
class Stall:
    """A constraint when its violation last made progress."""

    step: Count
    violation: Size
    multiplier: Size


@dataclass
class Progress:
    """A constraint's largest average, the variance of its values, and how long it has stalled."""

    state: ConstraintState = ConstraintState()  # noqa: RUF009
    scale: Size = 0.0
    #: The largest average less its error, which a spike does not raise.
    level: Size = 0.0
    variance: Size = 0.0
    stall: Stall | None = None
    #: Set to 1 while it is pressing, and then forgotten at the rate of its averages.
    pressure: Size = 0.0

    @property
    def V(self) -> float:
        """The squared violation, as a share of the largest value so far."""
        owed = max(self.state.violation - self.state.credit, 0.0)
        return (owed / self.scale) ** 2 if self.scale else 0.0

    @property
    def hurries(self) -> bool:
        """Whether it has been pressing of late. Steps that stop and start again would shake it."""
        return self.state.pressing or self.pressure > TOLERANCE

    def advance(self, norms: Norms, tick: Tick, run: float, rate: float) -> None:
        """Take in a step. The optimizer's own law allows the share ``run``."""
        change, violation, residual, first, size, multiplier = norms
        self.variance += rate * (change * change / 2 - self.variance)
        error = SIGNIFICANCE * math.sqrt(self.variance * rate / 2)
        self.level, self.scale = max(self.level, size - error), max(self.scale, size)
        share = tick.share
        allowed = self.scale * max(TOLERANCE * math.sqrt(share), RESOLUTION) + error
        pressing = violation - first * share > allowed
        self.pressure = max(float(pressing), (1 - rate) * self.pressure)
        # It is judged by the plan that was promised, though the default one has been tightened.
        first = max(first, self.state.first)
        excess, credit = violation - first * share, first * max(share - run, 0.0)
        behind = excess > allowed
        flags = behind, excess > 2 * TOLERANCE * self.level, pressing
        self.state = ConstraintState(violation, residual, multiplier, first, credit, *flags)
        if not behind:
            self.stall = None
        elif self.stall is None or PROGRESS * violation < self.stall.violation:
            self.stall = Stall(tick.step, violation, abs(multiplier))

    def has_missed(self, step: int, deadline: float) -> bool:
        """Return whether this step reaches the deadline with it far behind, and stalled there."""
        if self.stall is None or not step < deadline <= step + 1:
            return False
        return self.state.lost and step - self.stall.step > PATIENCE * step

    def is_hopeless(self, step: int, deadline: float) -> bool:
        """Return whether it has stalled for long, against a growing multiplier."""
        stall = self.stall
        if stall is None or abs(self.state.multiplier) < PROGRESS * stall.multiplier:
            return False
        if self.state.violation < NEGLIGIBLE * self.level:
            return False
        waited = step - stall.step
        if deadline < math.inf:
            return step + 1 >= deadline and waited > max(PATIENCE_STEPS, PATIENCE * step)
        return waited > max(10 * PATIENCE_STEPS, 2 * PATIENCE * step)
