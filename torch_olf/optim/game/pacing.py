"""The numbers that set a game's step: from the law, and from how far each player has travelled.

A player's step is REACH·radius/√n, where the radius is its largest distance from the start and n
counts the steps taken at that radius. This is the "distance over gradients" estimate of Ivgi, Hinder
and Carmon, with the weights of Khaled, Mishchenko and Jin's DoWG.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import bounds
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group

#: Below 1, or a random walk would lengthen its own steps.
REACH = 0.5
#: The first radius, as a share of the size of the player's parameters.
FIRST_RADIUS = 0.03
#: The size assumed for parameters that start at zero and have no bounds.
UNKNOWN_SIZE = 0.1
#: n is at least this share of the run, or this many steps: the radius must not outgrow the game.
CAUTIOUS_SHARE = 0.03
CAUTIOUS_STEPS = 100
#: Each step moves by up to this factor towards the players' mean. A GAN loses modes when either
#: side is much the faster, while variables in different units must keep different steps.
SOLIDARITY = 3.0
#: The anchor averages over the last 1/ANCHOR of the run, and pulls at the rate at which it follows.
ANCHOR = 4.0
#: Limits on those two rates, which bind in the first steps.
FASTEST_FOLLOW = 0.2
HARDEST_PULL = 0.1
#: The step falls linearly to zero over this share of the time to the deadline.
LANDING = 0.25
#: The share of the step that is left after the deadline.
AFTERWARDS = 0.01
#: The radius grows as a power of time: below the first the run has settled, above the second not.
SETTLED, DRIFTING = 0.1, 0.25


@dataclass(frozen=True)
class Pace:
    """The coefficients of one step.

    Attributes:
        throttle: 1 unless V is ahead of the plan. Everything else is already multiplied by it.
        share: The throttle, times the fall towards the deadline.
        steps: Each player's estimated step.
        follow: The share of the way to the parameters that the anchor moves.
        pull: The share of the way to the anchor that the parameters move.
    """

    throttle: float
    share: float
    steps: dict[str, float]
    follow: float
    pull: float


def new_memory() -> dict[str, Any]:
    """Return the memory at the start of a run."""
    return {"players": {}, "n": 0.0, "growth": 0.0}


def player(group: Group) -> str:
    """Return a name that the groups of one player share."""
    return f"{group['player']}/{'max' if group['maximize'] else 'min'}"


def enrol(memory: dict[str, Any], group: Group, parameters: Sequence[Tensor]) -> None:
    """Give the group's player its first radius, unless it has one."""
    if player(group) in memory["players"]:
        return
    count = sum(p.numel() for p in parameters)
    size = math.sqrt(float(sum(p.double().square().sum() for p in parameters)) / count)
    if not size and group["bounds"] is not None:
        lower, upper = bounds.limits(group, parameters[0])
        size = min(float(torch.mean(upper - lower)), 1.0)
    memory["players"][player(group)] = {"radius": FIRST_RADIUS * (size or UNKNOWN_SIZE), "n": 0.0}


def throttle(V: float, plan: float) -> float:
    """Return the share of a full step: 1 at or behind the plan, and 0 from half of it down."""
    return 1.0 if plan <= V else max(2 * V / plan - 1, 0.0)


def advance(
    memory: dict[str, Any], clock: Clock, throttle: float, distances: Mapping[str, float]
) -> Pace:
    """Count one step, at the players' present distances from their starts."""
    horizon = clock.deadline / clock.dt
    left = horizon - clock.steps
    landing = 1.0 if horizon == math.inf else min(left / (LANDING * horizon or 1.0), 1.0)
    landing = max(landing, 0.0) or AFTERWARDS
    memory["n"] += throttle
    follow = min(ANCHOR / max(memory["n"], 1.0), FASTEST_FOLLOW) * throttle
    memory["growth"] *= 1 - follow * landing
    steps = {}
    for name, distance in distances.items():
        record = memory["players"][name]
        growth = max(distance / record["radius"], 1.0)
        record["radius"] *= growth
        record["n"] = record["n"] / growth**2 + throttle
        memory["growth"] += math.log(growth) / len(distances)
        n = max(record["n"], min(CAUTIOUS_SHARE * horizon, CAUTIOUS_STEPS), 1.0)
        steps[name] = REACH * record["radius"] / math.sqrt(n)
    share = throttle * landing
    pull = max(min(follow, HARDEST_PULL), throttle * _averaging_pull(memory, horizon, left))
    return Pace(throttle, share, {k: s * share for k, s in _together(steps).items()}, follow, pull)


def _together(steps: Mapping[str, float]) -> dict[str, float]:
    mean = math.exp(sum(map(math.log, steps.values())) / max(len(steps), 1))
    return {k: min(max(mean, s / SOLIDARITY), s * SOLIDARITY) for k, s in steps.items()}


def _averaging_pull(memory: dict[str, Any], horizon: float, left: float) -> float:
    """Return the pull that ends a run on its anchor, where the noise has been averaged out.

    A run that is still drifting, as networks are, gets none: its average lies behind it.
    """
    power = ANCHOR * memory["growth"]
    settled = min(max((DRIFTING - power) / (DRIFTING - SETTLED), 0.0), 1.0)
    if left <= 0:
        return 0.0
    if horizon == math.inf:
        return settled * min((memory["n"] / 4000) ** 4, 0.5)
    return settled * min(10 / left * (1 - left / horizon) ** 8, 0.5)
