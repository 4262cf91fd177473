"""The step on one loss: the law's, which keeps V on the plan, up to a limit.

V = (loss − floor)/(its first value) is measured on batches. The limit decides how a run trains
while the plan is out of reach.

The limit is ``scale`` times a decay. Unless the user gives it, the scale starts from the size of
the weights, and rises to Prodigy's lower bound on the distance to a solution (Mishchenko and
Defazio, 2024): Σw·gᵀ(x₀ − x) / |Σw·g|₁ over past gradients g. It comes down while steps of its size
would keep up much of the loss by their own noise.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from torch_olf.optim.clock import Clock
from torch_olf.optim.minibatch.direction import Sums
from torch_olf.optim.schema import OPTIONAL, Count, Positive, Size

#: A batch's share of the averages of V and of the slopes: that of Adam's usual momentum.
RATE = 0.1
#: In a short run the share is larger, so that V lags by at most 1/WINDOWS of it; up to a point.
WINDOWS, FASTEST_RATE = 50.0, 0.3
#: The true slope counts as at least this fraction of a batch's own, since noise can hide it.
LEAST_SLOPE = 0.01
#: A step is at most this many of Polyak's, (loss − floor)/slope, which on one batch is too timid.
POLYAK_STEPS = 20.0
#: V is on schedule up to this multiple of the plan, plus this much of V₀, plus two standard errors.
SLACK_FACTOR, SLACK = 1.25, 0.01
#: Beyond this multiple of the plan, noise does not explain the distance.
LOST_FACTOR = 2.0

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
#: The scale falls while its noise would be over this share of the loss: at twice that share by
#: this many e-folds per run, and no faster, since noisy steps also make progress.
NOISY, FALL = 0.35, 4.0
#: No scale falls below this, so that the squares of Adam's weights stay above zero.
LEAST_SCALE = 1e-100
#: A run of fewer steps is planned as one of this many.
FEWEST_STEPS = 50.0
#: With no deadline the limit falls as a power of the steps that missed the plan, after this many.
#: The power lies between 1/2 and 1, where noisy steps converge (Robbins and Monro, 1951).
PATIENCE, DECAY_POWER = 150.0, 0.7
#: After the deadline the decay stays in this range, and moves by this factor per step.
OVERTIME_RANGE, OVERTIME_FACTOR = (1e-3, 0.3), 1.1
#: The long average of gradients forgets at Prodigy's rate, √0.999.
MEMORY = 0.9995


@dataclass
class LossTracker:
    """Running averages of the loss and of its slopes along Adam's direction."""

    rate: Size = RATE
    #: The first loss − floor that was above zero.
    gap: Positive | None = None
    V: float = 0.0
    variance: Size = 0.0
    losses: Count = 0
    slope: float = 0.0
    batch_slope: float = 0.0
    slopes: Count = 0
    #: The number of losses at which the floor proves to be no floor, once V has reached it.
    release: Count | None = None

    def start(self, slope: float, steps: float) -> None:
        """Begin the slopes anew, and fit the averaging to a run of this length."""
        self.rate, self.slopes = min(max(RATE, WINDOWS / steps), FASTEST_RATE), 0
        self.add_slopes(slope, slope)

    def add_loss(self, loss: float, floor: float) -> None:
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
        self.slopes += 1
        rate = max(RATE, 1 / self.slopes)
        self.slope += rate * (slope - self.slope)
        self.batch_slope += rate * (batch_slope - self.batch_slope)

    def began_below(self) -> bool:
        """Return whether the loss was below the floor before it was ever above, as if negated."""
        return self.release == 0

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
        # V makes up one batch's share of its distance from the plan. More would overshoot.
        towards_plan = self.rate * wanted / max(self.slope, LEAST_SLOPE * self.batch_slope)
        # With the decay, steps that only stir noise die out towards the deadline.
        return min(towards_plan, decay * POLYAK_STEPS * root * root * self.gap / self.batch_slope)

    def noise(self, step: float, momentum: float) -> float:
        """Return how much loss steps of this size keep up by their own noise.

        Where a quadratic's iterates are stationary, that is step·(gᵀPg + 2β/(1 − β)·gᵀPm)/4, by the
        relation of Yaida (2019). A positive gᵀPm is progress, and not noise.
        """
        damped = 2 * momentum / (1 - momentum) * min(self.slope, 0.0)
        return step * (self.batch_slope + damped) / 4

    def share(self, loss: float) -> float:
        """Return some loss as a share of all that is left above the floor; 0 if none is."""
        return loss / self.gap / self.V if self.gap and self.V > 0 else 0.0

    def keeps_up(self, plan: float) -> bool:
        """Return whether V is on the plan, as far as batches can tell."""
        error = math.sqrt(self.variance * self.rate / 2)
        return SLACK_FACTOR * plan + SLACK + 2 * error >= self.V and is_near_plan(self.V, plan)

    def has_lost(self, plan: float) -> bool:
        """Return whether the plan has run away from V, however small both are."""
        return LOST_FACTOR * plan < self.V


class Change(NamedTuple):
    """How one step may change a scale."""

    #: The model's scale before it, and the step's share of the long averages.
    whole: float
    rate: float
    #: The scale falls by a ``factor`` below 1. Otherwise it rises by at most that, or in the
    #: warm-up by ``leap``.
    factor: float = 1.0
    leap: float = 0.0

    def apply(self, scale: float, bound: float) -> float:
        """Return the new scale, given Prodigy's bound."""
        if self.factor < 1:
            return max(scale * self.factor, LEAST_SCALE)
        gradual = min(bound, scale * self.factor)
        return max(scale, gradual, min(HEAD_START * bound, scale * self.leap))


@dataclass
class StepLimit:
    """The limit's memory. With ``estimate`` off the scale is 1, and the groups' "lr" the limit."""

    estimate: bool
    scale: Positive = 1.0
    warming: bool = True
    #: The long average of ``Sums.gain``, its total weight, and the latest step's share of that.
    gain: float = 0.0
    weight: float = 0.0
    rate: float = 0.0
    missed: Count = 0
    overtime: Positive = OVERTIME_RANGE[0]
    #: ``PATIENCE`` when the run began. The default is that of format 1, which did not save it.
    patience: Annotated[Positive, OPTIONAL] = 20.0
    #: The decay, and the run's time, at the end of the latest step that had no deadline.
    level: Annotated[Positive, OPTIONAL] = 1.0
    since: Annotated[Size, OPTIONAL] = 0.0
    #: Whether the law held the latest step below the limit.
    untried: Annotated[bool, OPTIONAL] = False

    def start(self, weight_size: float, reach: float | None, clock: Clock) -> None:
        """Set the first scale from the mean magnitude of the weights."""
        if not self.estimate:
            return
        steps, self.patience = horizon(clock), PATIENCE
        from_loss = FIRST_GAIN * reach / steps if reach else SMALLEST_SCALE
        self.scale = FIRST_TRAVEL * weight_size / math.sqrt(steps) or from_loss

    def learn(
        self, sums: Sums, reach: float | None, noise: float, clock: Clock, *, hold: bool = False
    ) -> Change:
        """Take in the last step, and return how it changes a scale.

        ``reach`` is the step that would gain the whole first loss, and ``noise`` the share of the
        loss that steps at the limit would keep up. With ``hold`` no scale changes.
        """
        if clock.t > clock.deadline:
            # Successive gradients agree while the step is too short, and disagree once it is not.
            factor = OVERTIME_FACTOR if sums.slope > 0 else OVERTIME_FACTOR**-2
            self.overtime = min(max(self.overtime * factor, OVERTIME_RANGE[0]), OVERTIME_RANGE[1])
        self.gain += self.rate * (sums.gain - self.gain)
        if hold or not (self.estimate and sums.pull > 0):
            return Change(self.scale, self.rate)
        change = Change(self.scale, self.rate, *self._factors(reach, noise, horizon(clock)))
        self.scale = change.apply(self.scale, self.gain / sums.pull)
        return change

    def _factors(self, reach: float | None, noise: float, steps: float) -> tuple[float, float]:
        """Return the ``factor`` and the ``leap`` of a ``Change``."""
        if reach is None:
            return math.exp(max(GROWTH / steps, BLIND_GROWTH)), 0.0
        if noise > NOISY:
            return math.exp(-FALL * min(noise / NOISY - 1, 1.0) / steps), 0.0
        leap = PACE * reach / steps / self.scale
        self.warming = self.warming and leap > 1
        return math.exp(GROWTH / steps), leap * self.warming

    def decay(self, clock: Clock) -> float:
        """Return the fraction of the scale that the next step may use."""
        if clock.t >= clock.deadline:
            return self.overtime
        if math.isfinite(clock.deadline):
            # The scale was learnt under ``level``, so a longer step than that would overshoot.
            end = clock.began + clock.deadline
            return self.level * (1 - (clock.age - self.since) / (end - self.since))
        return (1 + self.missed / self.patience) ** -DECAY_POWER if self.estimate else 1.0

    def count(self, missed: bool, clock: Clock) -> None:
        """Take in a step that is about to be taken, and whether the plan is lost in it."""
        self.missed += missed
        if clock.deadline == math.inf:
            self.level, self.since = self.decay(clock), clock.began + clock.time(1)

    def weigh(self, size: float) -> float:
        """Return the share of the long average that belongs to a step of this size."""
        weight = size * self.scale
        self.weight = MEMORY * self.weight + weight
        self.rate = weight / self.weight if weight else 0.0
        return self.rate


def is_near_plan(V: float, plan: float, V0: float = 1.0) -> bool:
    """Return whether noise may explain V. A spike adds more to a standard error than to V."""
    return LOST_FACTOR * plan + SLACK * V0 >= V


def horizon(clock: Clock) -> float:
    """Return the number of steps to plan for."""
    return clock.horizon(FEWEST_STEPS)
