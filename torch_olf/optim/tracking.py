"""V = (loss − floor)/(its first value), measured on batches, and the step that keeps it on plan."""

from __future__ import annotations

import math
from dataclasses import dataclass

#: A batch's share of the averages of V and of the slopes: that of Adam's usual momentum.
RATE = 0.1
#: In a short run the share is larger, so that V lags by at most 1/WINDOWS of it; up to a point.
WINDOWS, FASTEST_RATE = 50.0, 0.3
#: V makes up this many shares of its distance from the plan per step. More would overshoot.
GAIN = 1.0
#: The true slope counts as at least this fraction of a batch's own, since noise can hide it.
LEAST_SLOPE = 0.01
#: A step is at most this many of Polyak's, (loss − floor)/slope, which on one batch is too timid.
POLYAK_STEPS = 20.0
#: V is on schedule up to this multiple of the plan, plus this much of V₀, plus two standard errors.
SLACK_FACTOR, SLACK = 1.25, 0.01
#: Beyond this multiple of the plan, noise does not explain the distance.
LOST_FACTOR = 2.0


@dataclass
class Tracker:
    """Running averages of the loss and of its slopes along Adam's direction."""

    rate: float = RATE
    #: The first loss − floor that was above zero.
    gap: float | None = None
    V: float = 0.0
    variance: float = 0.0
    losses: int = 0
    slope: float = 0.0
    batch_slope: float = 0.0
    slopes: int = 0
    #: The number of losses at which the floor proves to be no floor, once V has reached it.
    release: int | None = None

    def start(self, steps: float) -> None:
        """Fit the averaging to a run of this length."""
        self.rate = min(max(RATE, WINDOWS / steps), FASTEST_RATE)

    def add_loss(self, loss: float, floor: float) -> None:
        """Average in a step's loss."""
        if self.gap is None and loss > floor:
            self.gap = loss - floor
        if self.gap is None:
            self.release = 0 if loss < floor else self.release
            return
        self.losses += 1
        rate = max(self.rate, 1 / self.losses)
        surprise = (loss - floor) / self.gap - self.V
        self.V += rate * surprise
        self.variance = (1 - rate) * (self.variance + rate * surprise * surprise)
        if self.V < 0 and self.release is None:
            # A floor that the user chose is held for as long as it took to get there.
            self.release = self.losses * (2 if floor else 1)

    def add_slopes(self, slope: float, batch_slope: float) -> None:
        """Average in a step's slopes."""
        self.slopes += 1
        rate = max(RATE, 1 / self.slopes)
        self.slope += rate * (slope - self.slope)
        self.batch_slope += rate * (batch_slope - self.batch_slope)

    def reach(self) -> float | None:
        """Return the step that would gain the whole first loss; None if the plan cannot guide."""
        released = self.release is not None and self.losses >= self.release
        if self.gap is None or released or self.batch_slope <= 0:
            return None
        return self.gap / self.batch_slope

    def step(self, plan: float, decay: float) -> float:
        """Return the step towards the plan's next level, taking √V to be linear along it."""
        if self.gap is None or self.reach() is None:
            return math.inf
        root = math.sqrt(max(self.V, 0.0))
        wanted = 2 * root * max(root - math.sqrt(plan), 0.0) * self.gap
        towards_plan = GAIN * self.rate * wanted / max(self.slope, LEAST_SLOPE * self.batch_slope)
        # With the decay, steps that only stir noise die out towards the deadline.
        return min(towards_plan, decay * POLYAK_STEPS * root * root * self.gap / self.batch_slope)

    def keeps_up(self, plan: float) -> bool:
        """Return whether V is on the plan, as far as batches can tell."""
        error = math.sqrt(self.variance * self.rate / 2)
        return SLACK_FACTOR * plan + SLACK + 2 * error >= self.V

    def has_lost(self, plan: float) -> bool:
        """Return whether the plan has run away from V, however small both are."""
        return LOST_FACTOR * plan < self.V
