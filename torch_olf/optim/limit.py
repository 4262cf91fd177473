"""The limit on OLFAdam's step, which decides how it trains while the plan is out of reach.

The limit is ``scale`` times a decay. Unless the user gives it, the scale starts from the size of
the weights, and rises to Prodigy's lower bound on the distance to a solution (Mishchenko and
Defazio, 2024): Σw·gᵀ(x₀ − x) / |Σw·g|₁ over past gradients g.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch_olf.optim.clock import Clock
from torch_olf.optim.moments import Sums

#: The first scale lets a random walk change the weights by this fraction of their size. That is
#: about as far as fine-tuning goes, and there noise hides the distance from Prodigy's bound.
FIRST_TRAVEL = 0.04
#: Where the weights are all zero, a whole run at the first scale would gain this much of the loss.
FIRST_GAIN = 0.01
#: The first scale where the loss does not tell one either: Prodigy's own.
SMALLEST_SCALE = 1e-6
#: The scale may rise by this many e-folds per run. A faster rise saturates and kills units.
GROWTH = 50.0
#: It rises freely while a whole run of such steps would not gain the loss this many times over.
PACE = 5.0
#: Until then it runs ahead of the bound by this factor, so that even a short run starts on plan.
HEAD_START = 3.0
#: The rise per step, in e-folds, that is always allowed where no loss tells the pace.
BLIND_GROWTH = 0.1
#: The steps that a run is taken to have when the law names no deadline, and at the least.
USUAL_STEPS, FEWEST_STEPS = 500.0, 50.0
#: With no deadline the limit falls as a power of the steps that missed the plan, after this many.
#: The power lies between 1/2 and 1, where noisy steps converge (Robbins and Monro, 1951).
PATIENCE, DECAY_POWER = 20.0, 0.7
#: After the deadline the decay stays in this range, and moves by this factor per step.
OVERTIME_RANGE, OVERTIME_FACTOR = (1e-3, 0.3), 1.1
#: The long average of gradients forgets at Prodigy's rate, √0.999.
MEMORY = 0.9995


@dataclass
class Limit:
    """The limit's memory. With ``estimate`` off the scale is 1, and the groups' "lr" the limit."""

    estimate: bool
    scale: float = 1.0
    warming: bool = True
    #: The long average of ``Sums.gain``, its total weight, and the latest step's share of that.
    gain: float = 0.0
    weight: float = 0.0
    rate: float = 0.0
    missed: int = 0
    overtime: float = OVERTIME_RANGE[0]

    def start(self, weight_size: float, reach: float | None, clock: Clock) -> None:
        """Set the first scale from the mean magnitude of the weights."""
        if not self.estimate:
            return
        steps = horizon(clock)
        from_loss = FIRST_GAIN * reach / steps if reach else SMALLEST_SCALE
        self.scale = FIRST_TRAVEL * weight_size / math.sqrt(steps) or from_loss

    def learn(self, sums: Sums, reach: float | None, clock: Clock) -> None:
        """Take in the last step. ``reach`` is the step that would gain the whole first loss."""
        if clock.t > clock.deadline:
            # Successive gradients agree while the step is too short, and disagree once it is not.
            factor = OVERTIME_FACTOR if sums.slope > 0 else OVERTIME_FACTOR**-2
            self.overtime = min(max(self.overtime * factor, OVERTIME_RANGE[0]), OVERTIME_RANGE[1])
        self.gain += self.rate * (sums.gain - self.gain)
        if self.estimate and sums.pull > 0:
            self.scale = max(self.scale, self._raised(self.gain / sums.pull, reach, horizon(clock)))

    def _raised(self, bound: float, reach: float | None, steps: float) -> float:
        """Return as much of Prodigy's bound as the scale may rise to in one step."""
        if reach is None:
            return min(bound, self.scale * math.exp(max(GROWTH / steps, BLIND_GROWTH)))
        pace = PACE * reach / steps
        self.warming = self.warming and self.scale < pace
        gradual = min(bound, self.scale * math.exp(GROWTH / steps))
        return max(gradual, min(HEAD_START * bound, pace)) if self.warming else gradual

    def decay(self, clock: Clock) -> float:
        """Return the fraction of the scale that the next step may use."""
        if clock.t >= clock.deadline:
            return self.overtime
        if math.isfinite(clock.deadline):
            return 1 - clock.t / clock.deadline
        return (1 + self.missed / PATIENCE) ** -DECAY_POWER if self.estimate else 1.0

    def weigh(self, size: float) -> float:
        """Return the share of the long average that belongs to a step of this size."""
        weight = size * self.scale
        self.weight = MEMORY * self.weight + weight
        self.rate = weight / self.weight if weight else 0.0
        return self.rate


def horizon(clock: Clock) -> float:
    """Return the number of steps to plan for."""
    steps = clock.deadline / clock.dt
    return max(steps, FEWEST_STEPS) if math.isfinite(steps) else USUAL_STEPS
