"""OLFAdam's rule for games: optimistic steps, damped by an anchor, and paced by the law.

With g each player's gradient, Δg its change since the last step, and z̄ a running average of z:

    z ← z − step·(g + optimism·Δg)/√v − pull·(z − z̄)

Δg and the pull both damp the rotation that makes descent-ascent cycle: Δg where it is fast, and the
pull where it is slow. The law paces both: the run waits while V = ½|S|² is ahead of the plan, and
comes to rest at the deadline.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.game import pacing
from torch_olf.optim.game.team import NORMS, Stride, Team
from torch_olf.optim.groups import Group

#: V is averaged over about 10 steps.
AVERAGING = 0.1
#: A run keeps up while |S| is within this share of its first value of the plan.
TOLERANCE = 0.05


@dataclass(frozen=True)
class Move:
    """What one step measured and did.

    Attributes:
        stationarity: The norm of the players' gradients, without their noise.
        steps: Each group's step, in Adam's units.
    """

    stationarity: float
    steps: list[float]


def new_memory(estimate: bool) -> dict[str, Any]:
    """Return the rule's memory at the start of a run."""
    return {"estimate": estimate, "signal": 0.0, "noise": 0.0, "played": 0.0, "players": {}}


def rms(state: dict[str, Any], memory: dict[str, Any], group: Group) -> Tensor:
    """Return √v, by which a step divides one parameter's gradient."""
    return state["power"].sqrt() * memory["players"][pacing.player(group)]["unit"]


def play(
    groups: Sequence[Group],
    state: dict[Tensor, Any],
    memory: dict[str, Any],
    clock: Clock,
    residual: Tensor | float,
    *,
    hurry: bool,
) -> Move | None:
    """Take one step on the parameters' gradients. The caller ticks the clock.

    ``residual`` is the norm of the constraints' part of S. With ``hurry`` the plan does not hold
    the step back. If that norm or a gradient is not finite, nothing changes and the result is None.
    """
    teams = Team.of(groups, state)
    motions, residual = _measure(teams, residual)
    V = 0.5 * (sum(motion.gradient for motion in motions.values()) + residual * residual)
    if not math.isfinite(V):
        return None
    if not clock.V0:
        clock.start(V)
    throttle = 1.0 if hurry else pacing.throttle(V, clock.plan(1))
    memory["played"] += throttle
    pace = pacing.pace(clock, throttle, memory["played"])
    records = memory["players"]
    for team in teams:
        if team.player not in records:
            records[team.player] = pacing.new_record(team.group, team.parameters)
    for name, motion in motions.items():
        pacing.learn(records[name], motion, pace)
    steps = pacing.steps(records, pace) if memory["estimate"] else dict.fromkeys(records, 1.0)
    for team in teams:
        record = records[team.player]
        stride = Stride(
            step=steps[team.player] * team.group["lr"],
            optimism=pacing.optimism(record),
            pull=pacing.pull(record, pace),
            unit=record["unit"] or 1.0,
        )
        team.move(stride, pace, memory["estimate"])
    taken = [steps.get(pacing.player(g), 0.0) * g["lr"] * throttle * pace.landing for g in groups]
    return Move(_stationarity(motions.values(), memory, clock.steps), taken)


def keeps_up(V: float, clock: Clock) -> bool:
    """Return whether V, measured in the step that is about to be counted, is on schedule."""
    return math.sqrt(V) <= math.sqrt(clock.plan()) + TOLERANCE * math.sqrt(clock.V0 or 0.0)


def _measure(
    teams: Sequence[Team], residual: Tensor | float
) -> tuple[dict[str, pacing.Motion], float]:
    """Return each player's motion and the residual, by one transfer to the host."""
    found = [norm for team in teams for norm in team.norms()]
    found.append(torch.as_tensor(residual, dtype=torch.float64))
    norms = iter(torch.stack([norm.to(found[0].device) for norm in found]).tolist())
    sums: dict[str, list[Any]] = {}
    for team in teams:
        own = sums.setdefault(team.player, [0] * (NORMS + 1))
        for i in range(NORMS):
            own[i] += sum(norm * norm for norm in itertools.islice(norms, len(team.parameters)))
        own[NORMS] += sum(p.numel() for p in team.parameters)
    return {name: pacing.Motion(*own) for name, own in sums.items()}, next(norms)


def _stationarity(motions: Collection[pacing.Motion], memory: dict[str, Any], step: int) -> float:
    """Estimate the norm of the full gradient.

    Two batches' noises are independent, so |g|² − ½|Δg|² has none in it on average. What the
    average is too short to resolve is not claimed: the estimate stays above its share of the noise.
    """
    noise = 0.5 * sum(motion.change for motion in motions)
    signal = sum(motion.gradient for motion in motions) - noise
    weight = max(AVERAGING, 1 / (step + 1))
    memory["signal"] += weight * (signal - memory["signal"])
    memory["noise"] += weight * (noise - memory["noise"])
    return math.sqrt(max(abs(memory["signal"]), memory["noise"] * weight / 2))
