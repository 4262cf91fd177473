"""The numbers that set a game's step: from the law, and from how each player has moved.

A player's step is gain·radius/√n, where the radius is its largest distance from the start, and n
its number of turns in the run. With a gain of 1 that is about the "distance over gradients" step of
Ivgi, Hinder and Carmon, which is safe but several times too short to train a network. So the gain
rises while the gradient keeps its way, and falls while the steps overshoot. The constants are from
a search over GANs, bilinear games and group-robust training.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, limits
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import Count, Positive, Size

#: The first radius, as a share of the size of the player's parameters.
FIRST_RADIUS = 0.2
#: The radius is also as many sizes as any player has travelled, up to this. A player that waits
#: for the plan or for its follower would otherwise keep its first short steps.
SHARED_TRAVEL = 2.0
#: The size assumed for parameters that start at zero and have no bounds.
UNKNOWN_SIZE = 0.1
#: The gain's limit, which sets how fast a step can grow.
LARGEST_GAIN = 4.0
#: gain·radius is at most this many times the size. Beyond it, units of a network die.
CEILING = 7.5
#: Unbounded rivals start under a lower ceiling, which moves by this many e-folds a step per unit of
#: their mean correlation. If both overshoot, an adversary saturates and is never fooled again.
LOW_CEILING, CEILING_RATE = 2.5, 0.15
#: A shorter run than this takes no longer steps than one of this length.
USUAL_STEPS = 400.0
#: Under any ceiling the gain may be this. It is below 1, or a random walk would lengthen its steps.
SAFE_GAIN = 0.7
#: The gain settles where steps overshoot by this much. With more, a GAN's units die, and with less
#: a classifier trains too slowly.
OVERSHOOT = 0.05
#: Above this correlation the gradient is as good as constant. The gain's limit then rises by
#: exp(HASTE/T), so that a run of five steps can go a hundred times as far as the size.
CONSTANT, HASTE = 0.95, 15.0
#: The correlations are averaged over about 10 turns.
AVERAGING = 0.1
#: v averages ½Δg² + STEADY·g², so a gradient that holds steady allows a longer step than one that
#: is noisy or turns, as in Rakhlin and Sridharan's optimistic descent. With a fixed "lr" it
#: averages g², as in Adam.
STEADY = 0.25
#: v remembers about 50 turns. With many more, a burst of gradient kills units of a critic. With
#: fewer, v falls as a player arrives, and the growing steps throw it off again.
FORGETTING = 0.02
#: The optimism under pure noise. It rises to 1 with the correlation of successive gradients. With
#: less a GAN loses modes, and with more a critic under a gradient penalty overshoots.
LEAST_OPTIMISM = 0.3
#: A gradient is cut at this many times its first size, so that v stays finite in single precision.
HUGE = 1e18

#: The run stands still when V is below the plan by this share.
LEAD = 0.1
#: Below this share of V₀ a plan with a deadline holds nothing back: it soon outruns any step.
ENDGAME = 1e-8
#: The step falls linearly to zero over this share of the time to the deadline.
LANDING = 0.6
#: The share of the step that is left after the deadline.
AFTERWARDS = 0.01
#: With no deadline, a run is planned until |S| should have fallen a hundredfold, and for at least
#: this many steps. From then on the step falls as 1/t.
FEWEST_STEPS = 200

#: The anchor averages over 1/ANCHOR of the run.
ANCHOR = 14.0
#: The pull per unit of correlation, in units of the anchor's own rate.
PULL = 0.5
#: The strength of the pull that ends a run, and the limit of any pull.
SETTLE, HARDEST_PULL = 5.0, 0.5
#: The trend from which a player is spared that pull. A noisy cycle has about half as much.
TRAVELLING = 0.7


class Motion(NamedTuple):
    """Sums of squares of g, Δg, the average m of earlier gradients, g − m and z − z₀."""

    gradient: float
    change: float
    average: float
    surprise: float
    distance: float
    entries: int


class Pace(NamedTuple):
    """What the law asks of all the players in one step."""

    #: The steps taken so far, and those that the run is planned for.
    steps: int
    horizon: float
    #: 1 unless V is ahead of the plan.
    throttle: float
    #: The step's fall towards the end of the run.
    landing: float
    #: The pull that ends the run on the anchors, where noise and cycles have been averaged out.
    settle: float
    #: A leader's further fall, so that its follower is ever faster as the deadline nears.
    separation: float


class Move(NamedTuple):
    """One player's turn."""

    step: float
    #: The throttle, which is this gradient's weight in v. At zero, the player only waits.
    weight: float
    unit: float
    #: Whether g or Δg may have an entry beyond ``HUGE`` units.
    is_huge: bool
    optimism: float
    momentum: float
    #: The share of the way that the anchor moves to the parameters, and they to it.
    follow: float
    pull: float


@dataclass
class PlayerState:
    """What sets one player's step. Lengths and ``unit`` are root mean squares over its entries."""

    #: The size of its parameters at the start, and the width of their bounds if all have two.
    size: Positive
    width: Positive | None
    #: How far away the answer is taken to be.
    radius: Positive
    #: The step of its first turn, and the turns since.
    joined: Count
    turns: Count = 0
    #: Its largest distance from the start.
    distance: Size = 0.0
    gain: Positive = 1.0
    #: Its latest step that was not zero, before the throttle.
    step: Size = 0.0
    #: Its first gradient that was not zero, and the squared norm of the latest.
    unit: Size = 0.0
    gradient: Size = 0.0
    #: The average cosines of its gradient with the one before, and with the average m.
    correlation: float = 0.0
    trend: float = 0.0
    #: The average of entries·|Δg|², which stands for Δg's squared 1-norm, and the sum of v.
    change: Size = 0.0
    power: Size = 0.0
    #: |m|² over that power, up to 1: how much of its speed the player needs to follow its gradient.
    lag: Size = 0.0

    @classmethod
    def new(cls, extent: Sequence[float], step: int) -> PlayerState:
        """Return the state before a player's first turn, given its ``extent``."""
        square, width, entries = extent
        size, width = math.sqrt(square / entries), width / entries
        boxed = 0 < width < math.inf
        size = min(size or 1.0, width) if boxed else size or UNKNOWN_SIZE
        return cls(size, width if boxed else None, FIRST_RADIUS * size, step)

    def horizon(self, pace: Pace) -> float:
        """Return the turns that it would have in the whole run, at its share of the steps."""
        return max(pace.horizon * self.turns / (pace.steps - self.joined + 1), 1.0)

    def learn(self, motion: Motion, travel: float, ceiling: float, pace: Pace) -> None:
        """Take in a turn. The players' furthest ``travel`` and the ``ceiling`` are in sizes."""
        self.turns += 1
        self.unit = self.unit or math.sqrt(motion.gradient / motion.entries)
        distance = math.sqrt(motion.distance / motion.entries)
        advances, self.distance = distance > self.distance, max(distance, self.distance)
        self.radius = max(self.radius, distance, min(travel, SHARED_TRAVEL) * self.size)
        if self.turns > 1:
            weight = pace.throttle * max(AVERAGING, 1 / (self.turns - 1))
            correlation = _cosine(motion.gradient, self.gradient, motion.change)
            trend = _cosine(motion.gradient, motion.average, motion.surprise)
            self.correlation += weight * (correlation - self.correlation)
            self.trend += weight * (trend - self.trend)
        self.gradient = motion.gradient
        change = motion.entries * motion.change
        self.change += max(AVERAGING, 1 / self.turns) * (change - self.change)
        power = STEADY * motion.gradient + motion.change / 2
        self.power += max(FORGETTING, 1 / self.turns) * (power - self.power)
        self.lag = min(motion.average / self.power, 1.0) if self.power else 0.0
        self._adapt(advances, ceiling, pace)

    def move(self, others: int, pace: Pace, estimate: bool) -> Move:
        """Return this turn's numbers. The busiest other player has had ``others`` turns."""
        horizon, throttle = self.horizon(pace), pace.throttle
        step = self.gain * self.radius / math.sqrt(horizon) if estimate else 1.0
        follow = min(ANCHOR / max(horizon, self.turns), 1.0)
        # A player whose gradient keeps its way has not arrived, and has nothing to average.
        settle = pace.settle * pace.horizon / horizon * (self.trend < TRAVELLING)
        pull = PULL * max(self.correlation, 0.0) * follow + settle
        return Move(
            step=step * throttle * pace.landing,
            weight=throttle,
            unit=self.unit or 1.0,
            is_huge=math.sqrt(self.power / FORGETTING / STEADY) > HUGE * self.unit,
            optimism=max(LEAST_OPTIMISM + (1 - LEAST_OPTIMISM) * self.correlation, 0.0),
            # Only for the turns that no other player answers: against one, it feeds the cycle.
            momentum=max(-self.correlation, 0.0) * max(1 - others / (self.turns or 1), 0.0),
            # While the run is ahead of its plan, where it has been is worse than where it is.
            follow=max(follow, 1 - throttle),
            pull=throttle * min(pull, HARDEST_PULL),
        )

    def _adapt(self, advances: bool, ceiling: float, pace: Pace) -> None:
        """Raise the gain while the gradient keeps its way, and lower it while steps overshoot."""
        # The trend is slightly negative under noise too, and there the correlation is near zero.
        rate = abs(self.correlation) * self.trend + OVERSHOOT
        if not advances:
            # A player that has arrived would raise its gain until it was thrown off again.
            rate = min(rate, AVERAGING if self.trend > CONSTANT else 0.0)
        root = math.sqrt(self.horizon(pace))
        usual = ceiling * self.size * min(root / math.sqrt(USUAL_STEPS), 1.0)
        largest = min(max(usual / self.radius, SAFE_GAIN), LARGEST_GAIN)
        if self.correlation > CONSTANT:
            largest *= math.exp(HASTE / pace.horizon)
        if self.width:
            largest = min(largest, self.width * root / self.radius)
        gain = self.gain * math.exp(pace.throttle * rate)
        self.gain = max(min(gain, largest), sys.float_info.min)


def player(group: Group) -> str:
    """Return a name that the groups of one player share."""
    role = "follows" if group["follows"] else "max" if group["maximize"] else "min"
    return f"{group['player']}/{role}"


def next_ceiling(players: Collection[PlayerState], ceiling: float) -> float:
    """Return the ceiling of unbounded rivals, a step after it was ``ceiling``."""
    # The mean is positive while the players cycle, and negative while they overshoot.
    correlation = sum(own.correlation for own in players) / max(len(players), 1)
    return min(max(ceiling * math.exp(CEILING_RATE * correlation), LOW_CEILING), CEILING)


def throttle(V: float, clock: Clock) -> float:
    """Return the share of a full step: 1 at or behind the plan, and 0 once V is ``LEAD`` ahead."""
    plan = clock.plan(1)
    if math.isfinite(clock.deadline) and plan < ENDGAME * (clock.V0 or 0.0):
        return 1.0
    return 1.0 if plan <= V else max(1 - (1 - V / plan) / LEAD, 0.0)


def pace(clock: Clock, throttle: float) -> Pace:
    """Return what the law asks of the next step."""
    horizon = clock.length
    left = horizon - clock.steps
    if horizon == math.inf:
        due = float(clock.bound.time_to(clock.V0 or 0.0, 1e-4 * (clock.V0 or 0.0))) / clock.dt
        horizon = clock.origin.steps + (max(due, FEWEST_STEPS) if due < math.inf else USUAL_STEPS)
        landing, settle = horizon / max(horizon, clock.steps), 0.0
    elif left > 0:
        landing = min(left / (LANDING * horizon), 1.0)
        # A prescribed-time law's own gain, which is switched on in the last part of the run.
        settle = SETTLE / left * (1 - left / horizon) ** 8
    else:
        landing, settle = AFTERWARDS, HARDEST_PULL
    separation = landing if clock.deadline < math.inf else 1.0
    return Pace(clock.steps, max(horizon, 1.0), throttle, landing, settle, separation)


def extent(owned: Sequence[tuple[Group, list[Tensor]]]) -> Tensor:
    """Return the sums of a player's squares, of its bounds' widths, and of its entries."""
    return gathered([_extent(group, p) for group, found in owned for p in found]).sum(0)


def _cosine(a: float, b: float, difference: float) -> float:
    """Return the cosine of two vectors, from the squared norms of each and of their difference."""
    if not (a and b):
        return 0.0
    return min(max((a + b - difference) / (2 * math.sqrt(a) * math.sqrt(b)), -1.0), 1.0)


def _extent(group: Group, p: Tensor) -> Tensor:
    x = wide(p)
    width = torch.full_like(x, math.inf)
    if group["bounds"] is not None:
        lower, upper = limits(group, x)
        width.copy_(upper - lower)
    return torch.stack([x.square().sum(), width.sum(), x.new_full((), x.numel())])
