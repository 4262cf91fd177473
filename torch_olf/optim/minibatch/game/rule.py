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
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.batch import Advance, Batch, nan_unless_finite
from torch_olf.optim.minibatch.game import step_size
from torch_olf.optim.minibatch.game.direction import GroupDirection
from torch_olf.optim.minibatch.game.step_size import Motion, PlayerState, player
from torch_olf.optim.minibatch.gradients import gathered
from torch_olf.optim.minibatch.multipliers.controller import Controller

#: V is averaged over about 10 steps.
AVERAGING = 0.1
#: A run keeps up while |S| is within this share of its first value of the plan.
TOLERANCE = 0.05


@dataclass
class Play:
    """The rule and its state. ``played`` is the sum of the throttles so far."""

    estimate: bool
    signal: float = 0.0
    noise: float = 0.0
    played: float = 0.0
    players: dict[str, PlayerState] = field(default_factory=dict)

    def step(self, batch: Batch, constraints: Controller) -> Advance | None:
        """Move the parameters. If an observed value or a gradient is not finite, change nothing."""
        seen, clock, players = batch.seen, batch.clock, self.players
        directions = [GroupDirection(group, found, batch.state) for group, found in batch.moving]
        residual: Tensor | float = 0.0
        if seen.losses:
            values = [*seen.losses.values(), *seen.constraints.values()]
            residual = nan_unless_finite(values).double() + constraints.coming_residual(seen)
        motions, residual = _measure(directions, residual)
        V = 0.5 * (sum(motion.gradient for motion in motions.values()) + residual * residual)
        if not math.isfinite(V):
            return None
        if not clock.V0:
            clock.start(V)
        # While a constraint is behind, the plan does not hold the step back.
        throttle = 1.0 if constraints.behind() else step_size.throttle(V, clock.plan(1))
        self.played += throttle
        rates = step_size.rates(clock, throttle, self.played)
        for own in directions:
            if own.player not in players:
                players[own.player] = PlayerState.new(own.group, own.parameters)
        for name, motion in motions.items():
            players[name].learn(motion, rates)
        steps = step_size.steps(players, rates) if self.estimate else dict.fromkeys(players, 1.0)
        for own in directions:
            own.move(players[own.player], steps[own.player] * own.group["lr"], rates, self.estimate)
        taken = [
            steps.get(player(g), 0.0) * g["lr"] * throttle * rates.landing for g in batch.groups
        ]
        losses = {name: float(loss) for name, loss in seen.losses.items()} or {None: math.nan}
        return Advance(losses.get(None, losses), self._learn(motions.values(), clock.steps), taken)

    def judge(self, step: Advance, constraints: Controller, clock: Clock) -> tuple[float, bool]:
        """Return V as it was before the move, and whether that keeps up with the plan."""
        norm = math.hypot(step.stationarity, constraints.residual())
        V = 0.5 * norm * norm
        return V, math.sqrt(V) <= math.sqrt(clock.plan()) + TOLERANCE * math.sqrt(clock.V0 or 0.0)

    def rms(self, state: dict[str, Any], group: Group) -> Tensor:
        """Return √v, by which a step divides the gradient of the parameter with this state."""
        return state["power"].sqrt() * self.players[player(group)].unit

    def _learn(self, motions: Collection[Motion], step: int) -> float:
        """Average in a step's gradients, and return an estimate of the full gradient's norm.

        Two batches' noises are independent, so |g|² − ½|Δg|² has none in it on average. What the
        average is too short to resolve is not claimed: the estimate stays above its share of noise.
        """
        noise = 0.5 * sum(motion.change for motion in motions)
        signal = sum(motion.gradient for motion in motions) - noise
        weight = max(AVERAGING, 1 / (step + 1))
        self.signal += weight * (signal - self.signal)
        self.noise += weight * (noise - self.noise)
        return math.sqrt(max(abs(self.signal), self.noise * weight / 2))


def _measure(
    directions: Sequence[GroupDirection], residual: Tensor | float
) -> tuple[dict[str, Motion], float]:
    """Return each player's motion and the residual, by one transfer to the host."""
    found = [norm for own in directions for norm in own.norms()]
    norms = iter(gathered([*found, torch.as_tensor(residual, dtype=torch.float64)]).tolist())
    totals: dict[str, list[Any]] = {}
    for own in directions:
        sums = totals.setdefault(own.player, [0] * len(Motion._fields))
        for i in range(len(sums) - 1):
            sums[i] += sum(norm * norm for norm in itertools.islice(norms, len(own.parameters)))
        sums[-1] += sum(p.numel() for p in own.parameters)
    return {name: Motion(*sums) for name, sums in totals.items()}, next(norms)
