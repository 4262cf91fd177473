"""The numbers that set a game's step: from the law, and from how each player has moved.

A player's step is REACH·radius/√n, where the radius is its largest distance from the start. This is
the "distance over gradients" estimate of Ivgi, Hinder and Carmon. Damping costs progress, so each
player gets as much as its motion shows that it needs. The constants are from a sweep over bilinear
games, GANs and group-robust training.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, limits
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import Positive, Size

#: Below 1, or a random walk would lengthen its own steps.
REACH = 0.8
#: The first radius, as a share of the size of the player's parameters.
FIRST_RADIUS = 0.03
#: The size assumed for parameters that start at zero and have no bounds.
UNKNOWN_SIZE = 0.1
#: n starts at this share of the run, up to a limit: only a short run needs a bold start.
CAUTIOUS_SHARE, CAUTIOUS_STEPS = 0.01, 100
#: A player's step moves towards the players' mean, by at most these factors. A GAN loses modes when
#: either side is much the faster, while variables in different units need different steps.
SLOWER, FASTER = 3.0, 1.5
#: The run stands still when V is below the plan by this share.
LEAD = 0.1
#: The step falls linearly to zero over this share of the time to the deadline.
LANDING = 0.6
#: The share of the step that is left after the deadline.
AFTERWARDS = 0.01
#: With no deadline, a cycle is calmed once |S| should have fallen a hundredfold, but not before
#: this many steps.
FEWEST_STEPS = 200

#: The anchor averages over the last 1/ANCHOR of the run, and over at least 5 steps.
ANCHOR, FASTEST_FOLLOW = 4.0, 0.2
#: The pull on a player that circles its anchor, in units of the anchor's own rate, and its limit.
PULL, HARDEST_PULL = 1.5, 0.1
#: Every player gets this pull at first, fading over a share of the run, up to a limit in steps.
#: An untrained GAN circles while its weights drift, and must not commit to modes until that ends.
OPENING_PULL, OPENING_SHARE, OPENING_STEPS = 0.045, 0.2, 500
#: The share of the offset from the anchor that persists: 0 in a cycle, ½ in a random walk and 1 in
#: a drift. The pull is whole below the first of these, and gone above the second.
CIRCLING, DRIFTING = 0.1, 0.3
#: The optimism under pure noise, and its rise with the correlation of successive gradients. That is
#: positive in a rotation, and negative in a narrow valley, where optimism would destabilise.
OPTIMISM, OPTIMISM_RISE = 0.4, 2.0
#: That correlation is averaged over about 20 steps.
AVERAGING = 0.05


class Motion(NamedTuple):
    """A player's sums of squares of g, Δg, z − z₀, z − z̄ and its average, and its entry count."""

    gradient: float
    change: float
    distance: float
    offset: float
    drift: float
    size: int


class Rates(NamedTuple):
    """What the law asks of all the players in one step."""

    #: 1 unless V is ahead of the plan. The other rates are already multiplied by it.
    throttle: float
    #: The step's fall towards the deadline.
    landing: float
    #: What is left of the step of a player that only circles, if there is no deadline.
    calm: float
    #: The count of steps in the estimate of the step.
    n: float
    #: The share of the way to the parameters that the anchor moves.
    follow: float
    #: The pull that every player gets early in the run.
    opening: float
    #: The pull that ends a cycle on its anchor, where the noise has been averaged out.
    settle: float


@dataclass
class PlayerState:
    """A player's radius and first gradient, as root mean squares, and its average ``Motion``."""

    radius: Positive
    unit: Size = 0.0
    gradient: Size = 0.0
    change: Size = 0.0
    offset: Size = 0.0
    #: 1 while it circles its anchor, and 0 while it drifts.
    circling: Size = 0.0

    @classmethod
    def new(cls, group: Group, parameters: Sequence[Tensor]) -> PlayerState:
        """Return the state at a player's first step."""
        norms = gathered([p.double().norm() for p in parameters]).tolist()
        size = math.hypot(*norms) / math.sqrt(sum(p.numel() for p in parameters))
        if not size and group["bounds"] is not None:
            lower, upper = limits(group, parameters[0])
            size = min(float(torch.mean(upper - lower)), 1.0)
        return cls(FIRST_RADIUS * (size or UNKNOWN_SIZE))

    def learn(self, motion: Motion, rates: Rates) -> None:
        self.unit = self.unit or math.sqrt(motion.gradient / motion.size)
        self.radius = max(self.radius, math.sqrt(motion.distance / motion.size))
        self.gradient += AVERAGING * rates.throttle * (motion.gradient - self.gradient)
        self.change += AVERAGING * rates.throttle * (motion.change - self.change)
        self.offset += rates.follow * (motion.offset - self.offset)
        persistence = motion.drift / self.offset if self.offset else 1.0
        self.circling = _within_0_and_1((DRIFTING - persistence) / (DRIFTING - CIRCLING))

    def optimism(self) -> float:
        """Return the weight of Δg in the player's direction."""
        correlation = 1 - self.change / (2 * self.gradient) if self.gradient else 0.0
        return _within_0_and_1(OPTIMISM + OPTIMISM_RISE * correlation)

    def pull(self, rates: Rates) -> float:
        """Return the share of the way to its anchor that the player moves."""
        damping = min(rates.opening + self.circling * PULL * rates.follow, HARDEST_PULL)
        return max(damping, self.circling * rates.settle)


def player(group: Group) -> str:
    """Return a name that the groups of one player share."""
    return f"{group['player']}/{'max' if group['maximize'] else 'min'}"


def throttle(V: float, plan: float) -> float:
    """Return the share of a full step: 1 at or behind the plan, and 0 once V is ``LEAD`` ahead."""
    return 1.0 if plan <= V else max(1 - (1 - V / plan) / LEAD, 0.0)


def rates(clock: Clock, throttle: float, played: float) -> Rates:
    """Return the rates of the next step, when the throttles so far add up to ``played``."""
    horizon = clock.deadline / clock.dt
    left, calm = horizon - clock.steps, 1.0
    if horizon == math.inf:
        due = float(clock.bound.time_to(clock.V0 or 0.0, 1e-4 * (clock.V0 or 0.0))) / clock.dt
        landing, settle, calm = 1.0, 0.0, 1 / (1 + (clock.steps / max(due, FEWEST_STEPS)) ** 3)
    elif left > 0:
        landing = min(left / (LANDING * horizon), 1.0)
        # A prescribed-time law's own gain, which is switched on in the last part of the run.
        settle = 10 / left * (1 - left / horizon) ** 8
    else:
        landing, settle = AFTERWARDS, math.inf
    follow = min(ANCHOR / max(played, 1.0), FASTEST_FOLLOW)
    n = max(played, min(CAUTIOUS_SHARE * horizon, CAUTIOUS_STEPS), 1.0)
    opening = OPENING_PULL * max(1 - played / min(OPENING_SHARE * horizon or 1, OPENING_STEPS), 0)
    throttled = (throttle * rate for rate in (follow, opening, min(settle, 0.5)))
    return Rates(throttle, landing, calm, n, *throttled)


def steps(players: Mapping[str, PlayerState], rates: Rates) -> dict[str, float]:
    """Return each player's step, before the throttle and the landing."""
    own = {name: REACH * state.radius / math.sqrt(rates.n) for name, state in players.items()}
    mean = math.exp(sum(map(math.log, own.values())) / max(len(own), 1))
    return {
        name: min(max(mean, step / SLOWER), step * FASTER) * rates.calm ** players[name].circling
        for name, step in own.items()
    }


def _within_0_and_1(value: float) -> float:
    return min(max(value, 0.0), 1.0)
