"""The loss to expect at the deadline, from the losses, steps and slopes that a run has measured.

Two estimates of the fall still to come are made, and the larger is taken, since they overlap:

- The trend. The loss is fitted as a line in log τ, where τ is the run's time, with each moment
  counted by the share of the step that its decay leaves. The line is followed to the deadline.
- The noise. Steps keep the loss above where it would settle, by ``LossTracker.noise``, and a step
  that decays to zero wins that back.

The fall is then taken as a relative one, so the loss above the floor falls as a power of τ and
never passes it. While the law holds the step back, the plan is the better forecast.
"""

import math
from dataclasses import dataclass

from torch_olf.optim.clock import Clock
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.step_size import LossTracker
from torch_olf.optim.schema import Count, Size

#: The averages weigh the run's time t as t^(WINDOW − 1), so they reach back about t/WINDOW.
#: From 6 to 8 the misses are alike.
WINDOW = 8
#: A loss counts as at most so many mean deviations above the mean, or one spike would rule the fit.
SPIKE = 10.0
#: Nothing is told before this share of the run, which the warm-up takes, nor from fewer losses.
WARM_UP, FEWEST_LOSSES = 0.1, 10
#: A floor is out of reach if this many times the fall, plus so many standard errors, would miss it.
OPTIMISM, ERRORS = 4.0, 3.0
#: That is said from this share of the plan, once it has held for the second. Until then a plateau
#: is too likely to end.
EARLIEST, STEADY = 0.4, 0.05
#: Nor is it said while the law has set this share of the recent steps: longer ones may get there.
HELD = 0.1

OUT_OF_REACH = (
    "The loss is unlikely to reach floor={floor:g} by the deadline: about {forecast:.4g} is within "
    "reach, unless it is on a plateau that ends. Training goes on. Raise the floor, or give the "
    "law more time, or change the model or the data."
)


@dataclass
class Forecast:
    """Running averages over the recent part of a run."""

    #: The run's time at the latest loss, and τ then.
    age: Size
    tau: Size
    losses: Count = 0
    #: The share of the averages' window that has been seen, and the latest loss's share of that.
    seen: Size = 0.0
    rate: Size = 0.0
    #: The means of log τ and of the loss, the variance of the first, and their covariance.
    log_tau: float = 0.0
    loss: float = 0.0
    variance: Size = 0.0
    covariance: float = 0.0
    #: The loss's mean distance from its mean.
    scatter: Size = 0.0
    #: The mean of ``LossTracker.noise``.
    noise: float = 0.0
    #: The share of the steps that the law set while the loss was on its plan.
    held: float = 0.0
    #: The run's time when the floor last seemed within reach.
    hopeful: Size = 0.0

    @classmethod
    def new(cls, clock: Clock) -> "Forecast":
        """Return the state before the step that has just ended, which need not be the first."""
        age = max(clock.age - clock.dt, 0.0)
        return cls(age, age * (1 - min(clock.progress, 1.0) / 2))

    def update(self, batch: Batch, step: Advance, tracker: LossTracker) -> float | None:
        """Take in a step that has ended. Return the forecast, and note a floor out of reach."""
        clock, floor = batch.clock, batch.floor
        end = clock.began + clock.deadline
        is_late, is_lost = self.age >= end, tracker.has_lost(clock.plan())
        held = tracker.reach() is not None and not (step.limited or is_lost)
        self._add(clock.age, end, step.objective, tracker.noise(step.usual, batch.momentum), held)
        is_known = self.losses >= FEWEST_LOSSES and self.seen > 0.5 and self.variance > 0
        if is_late or not is_known or clock.progress < WARM_UP:
            self.hopeful = self.age
            return None
        trend, noise = self._trend(end), max(self.noise, 0.0)
        forecast = _fallen(self.loss, max(trend, noise), floor)
        if self.held and tracker.gap and not is_lost:
            planned = floor + tracker.gap * float(
                clock.bound.value(clock.V0 or 0.0, clock.deadline)
            )
            forecast += self.held * (planned - forecast)
        # A loss that rises is no nearer to its end than one that falls.
        hope = OPTIMISM * max(abs(trend), noise) + ERRORS * self.scatter * math.sqrt(self.rate)
        is_named = floor != 0 and tracker.release is None
        is_trying = is_lost and self.held < HELD
        if not (is_named and is_trying) or _fallen(self.loss, hope, min(floor, 0.0)) <= floor:
            self.hopeful = self.age
        elif clock.t >= EARLIEST * clock.deadline and self.age - self.hopeful >= STEADY * end:
            batch.notes["out of reach"] = OUT_OF_REACH.format(floor=floor, forecast=forecast)
        return forecast if math.isfinite(forecast) else None

    def _add(self, age: float, end: float, loss: float, noise: float, held: bool) -> None:
        """Average in a loss that was measured at this time, in a run that has this ``end``."""
        if not (math.isfinite(loss) and math.isfinite(noise) and min(age, end) > self.age):
            self.age = age
            return
        self.tau += (min(age, end) - self.age) * (1 - (min(age, end) + self.age) / 2 / end)
        weight = 1 - (self.age / age) ** WINDOW
        self.seen += weight * (1 - self.seen)
        self.age, self.losses, self.rate = age, self.losses + 1, weight / self.seen
        rate, dx, dy = self.rate, math.log(self.tau) - self.log_tau, loss - self.loss
        if self.losses > FEWEST_LOSSES and self.scatter:
            dy = min(dy, SPIKE * self.scatter)
        self.log_tau += rate * dx
        self.loss += rate * dy
        self.variance = (1 - rate) * (self.variance + rate * dx * dx)
        self.covariance = (1 - rate) * (self.covariance + rate * dx * dy)
        self.scatter = (1 - rate) * (self.scatter + rate * abs(dy))
        self.noise += rate * (noise - self.noise)
        self.held += rate * (held - self.held)

    def _trend(self, end: float) -> float:
        """Return how far the fitted line falls from the mean loss to the deadline."""
        last = self.tau + max(end - self.age, 0.0) ** 2 / (2 * end)
        return -self.covariance / self.variance * (math.log(last) - self.log_tau)


def _fallen(loss: float, fall: float, floor: float) -> float:
    """Return the loss after a fall that slows as it nears the floor, or else zero."""
    for bottom in floor, 0.0:
        if loss > bottom:
            return bottom + (loss - bottom) * math.exp(-fall / (loss - bottom))
    return loss - fall
