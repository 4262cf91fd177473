"""How a constraint stands against the plan, and whether it looks impossible to meet."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch_olf.optim.minibatch.multipliers.multiplier import Tick

#: A violation is real beyond this many standard errors of its running average,
SIGNIFICANCE = 3.0
#: and beyond this share of the largest value that the constraint has had.
RESOLUTION = 1e-3
#: A violation makes progress when it falls to this share of what it was.
PROGRESS = 0.7
#: Without progress, a multiplier that grows by this factor is pushing in vain,
GROWTH = 1.5
#: once that has lasted this share of the run, and this many steps if no deadline comes first.
PATIENCE = 0.4
PATIENCE_STEPS = 300
#: At the deadline fewer steps will do, but no verdict rests on a handful.
LAST_PATIENCE_STEPS = 30


class ConstraintState(NamedTuple):
    """One constraint after a step. All but ``multiplier`` are norms over its entries.

    Attributes:
        violation: Of the running average of its values.
        residual: Its block of S, in which a multiplier on a slack inequality counts too.
        multiplier: λ, or its norm if there are several.
        V: The squared violation, as a share of the largest value so far.
        behind: Whether a real violation is above what the plan allows.
        hopeless: Whether that has stayed so for long, against a growing multiplier.
    """

    violation: float
    residual: float
    multiplier: float
    V: float
    behind: bool
    hopeless: bool


@dataclass
class Stall:
    """A constraint when its violation last made progress."""

    step: int
    violation: float
    multiplier: float


@dataclass
class ConstraintHistory:
    """A constraint's largest average, the variance of its values, and how long it has stalled.

    ``level`` is the largest average less its error, which a spike does not raise.
    """

    scale: float = 0.0
    variance: float = 0.0
    stall: Stall | None = None
    level: float | None = None

    def advance(self, norms: list[float], tick: Tick, last: bool) -> ConstraintState:
        """Take in a step's norms, and return the state. ``last`` marks the deadline."""
        violation, residual, multiplier, size, change = norms
        if tick.step:
            self.variance += tick.averaging * (change * change / 2 - self.variance)
        error = SIGNIFICANCE * math.sqrt(self.variance * tick.averaging / 2)
        self.level = max(self.scale if self.level is None else self.level, size - error)
        self.scale = max(self.scale, size)
        behind = violation > self.scale * max(tick.allowance, RESOLUTION) + error
        stall = self.stall
        if not behind or stall is None or violation < PROGRESS * stall.violation:
            stall = Stall(tick.step, violation, abs(multiplier))
        self.stall = stall if behind else None
        patience = max(PATIENCE * tick.step, LAST_PATIENCE_STEPS if last else PATIENCE_STEPS)
        hopeless = (
            tick.step - stall.step > patience and abs(multiplier) >= GROWTH * stall.multiplier
        )
        share = violation / self.scale if self.scale else 0.0
        return ConstraintState(violation, residual, multiplier, share * share, behind, hopeless)
