"""OLFAdam's rule for games: optimistic steps, damped by an anchor, and paced by the law.

With g each player's gradient, Δg its change since the last step, and z̄ a running average of z:

    z ← z − step·(g + Δg)/√v − pull·(z − z̄)

Δg and the pull both damp the rotation that makes descent-ascent cycle: Δg where it is fast, and the
pull where it is slow. The law paces both: the run waits while V = ½|S|² is ahead of the plan, and
comes to rest at the deadline.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import bounds, moments
from torch_olf.optim.clock import Clock
from torch_olf.optim.game import pacing
from torch_olf.optim.groups import Group

#: v averages ½Δg² + STEADY·g², so a gradient that holds steady allows a longer step than one that
#: is noisy or turns. With a fixed "lr" it averages g², as in Adam.
STEADY = 0.03
#: v remembers about 100 steps. With 1,000, a player whose loss saturates never returns.
FORGETTING = 0.01
#: V is averaged over about 10 steps.
AVERAGING = 0.1
#: Keeps 0/0 away. Gradients are in units of their first size, so it does not depend on their scale.
TINY = 1e-15
#: A run keeps up while |S| is within this share of its first value of the plan.
TOLERANCE = 0.05

NOT_FINITE = (
    "A loss, a constraint or a gradient is not finite, so the step was skipped and nothing changed."
)
PAST_DEADLINE = (
    "The law's deadline has passed, so the players now take very small steps. To play on at full "
    "speed, give the law a later deadline."
)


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
    return {"estimate": estimate, "signal": 0.0, "noise": 0.0, "units": {}, **pacing.new_memory()}


def rms(state: dict[str, Any], memory: dict[str, Any], group: Group) -> Tensor:
    """Return √v, by which a step divides one parameter's gradient."""
    return state["power"].sqrt() * memory["units"].get(pacing.player(group), 0.0)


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
    teams = [_Team(group, state) for group in groups]
    norms = _measure(teams, residual)
    if not all(math.isfinite(value) for value in norms):
        return None
    for i, team in enumerate(teams):
        team.gradient, team.change, team.distance = norms[3 * i : 3 * i + 3]
        team.begin(memory)
    V = 0.5 * (sum(team.gradient**2 for team in teams) + norms[-1] ** 2)
    if not clock.V0:
        clock.start(V)
    throttle = 1.0 if hurry else pacing.throttle(V, clock.plan(1))
    pace = pacing.advance(memory, clock, throttle, _distances(teams))
    steps = []
    for team in teams:
        own = pace.steps.get(pacing.player(team.group), 0.0) if memory["estimate"] else pace.share
        steps.append(own * team.group["lr"])
        team.move(steps[-1], pace, memory)
    return Move(_stationarity(teams, memory, clock.steps), steps)


def keeps_up(V: float, clock: Clock) -> bool:
    """Return whether V, measured in the step that is about to be counted, is on schedule."""
    return math.sqrt(V) <= math.sqrt(clock.plan()) + TOLERANCE * math.sqrt(clock.V0 or 0.0)


class _Team:
    """The parameters of one group that have a gradient, and the norms that a step measures."""

    def __init__(self, group: Group, state: dict[Tensor, Any]) -> None:
        self.group, self.state = group, state
        self.parameters = moments.moving(group)
        self.gradient = self.change = self.distance = 0.0
        self.g = [_wide(p.grad) for p in self.parameters if p.grad is not None]
        self.z = [_wide(p) for p in self.parameters]
        self.size = sum(p.numel() for p in self.parameters)
        if self.parameters:
            self.turn = torch._foreach_sub(self.g, self._kept("gradient", self.g))

    def norms(self) -> list[Tensor]:
        """Return |g|, |Δg| and |z − z₀| for each parameter, in three runs."""
        travelled = torch._foreach_sub(self.z, self._kept("origin", self.z))
        return list(torch._foreach_norm([*self.g, *self.turn, *travelled], 2, torch.float64))

    def begin(self, memory: dict[str, Any]) -> None:
        """Give a state to what has none. This is the first change that a step makes."""
        for p, z in zip(self.parameters, self.z, strict=True):
            if not self.state.get(p):
                origin = z.clone()
                if self.group["bounds"] is not None:
                    origin.clamp_(*bounds.limits(self.group, origin))
                self.state[p].update(origin=origin, anchor=origin.clone(), mass=0.0)
                self.state[p].update(power=torch.zeros_like(z), gradient=torch.zeros_like(z))
        if self.parameters:
            pacing.enrol(memory, self.group, self.parameters)
        if self.gradient:
            memory["units"].setdefault(pacing.player(self.group), self.gradient / self.size**0.5)

    def move(self, step: float, pace: pacing.Pace, memory: dict[str, Any]) -> None:
        """Update the state and the parameters."""
        if not self.parameters:
            return
        torch._foreach_copy_(self._kept("gradient"), self.g)
        if not pace.throttle:
            return
        unit = memory["units"].get(pacing.player(self.group), 1.0)
        direction = torch._foreach_div(self.g, unit)
        torch._foreach_div_(self.turn, unit)
        divisor = self._divisor(direction, pace.throttle, memory["estimate"])
        torch._foreach_add_(direction, self.turn)
        self._recall_rounding()
        offset = torch._foreach_sub(self.z, self._kept("anchor"))
        torch._foreach_add_(self._kept("anchor"), offset, alpha=pace.follow)
        if self.group["lr"]:
            torch._foreach_add_(self.z, offset, alpha=-pace.pull)
        if self.group["weight_decay"]:
            torch._foreach_mul_(self.z, 1 - step * self.group["weight_decay"])
        torch._foreach_addcdiv_(
            self.z, direction, divisor, step if self.group["maximize"] else -step
        )
        self._round()

    def _divisor(self, g: Sequence[Tensor], throttle: float, estimate: bool) -> Sequence[Tensor]:
        power = torch._foreach_mul(list(g), list(g))
        if estimate:
            torch._foreach_mul_(power, STEADY)
            torch._foreach_addcmul_(power, self.turn, self.turn, 0.5)
        weights = []
        for p in self.parameters:
            state = self.state[p]
            state["mass"] = state["mass"] * (1 - FORGETTING * throttle) + throttle
            weights.append(throttle / state["mass"])
        torch._foreach_lerp_(self._kept("power"), power, weights)
        divisor = torch._foreach_sqrt(self._kept("power"))
        torch._foreach_add_(divisor, TINY)
        return divisor

    def _kept(self, name: str, absent: Sequence[Tensor] = ()) -> list[Tensor]:
        return [
            self.state[p][name] if self.state.get(p) else absent[i]
            for i, p in enumerate(self.parameters)
        ]

    def _recall_rounding(self) -> None:
        for p, z in zip(self.parameters, self.z, strict=True):
            if "rounding" in self.state[p]:
                z.add_(self.state[p]["rounding"])

    def _round(self) -> None:
        """Write half-precision parameters back, and keep what is too small for them."""
        for p, z in zip(self.parameters, self.z, strict=True):
            if z is not p:
                p.copy_(z)
                self.state[p]["rounding"] = z - p


def _wide(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.element_size() < 4 else tensor


def _measure(teams: Sequence[_Team], residual: Tensor | float) -> list[float]:
    """Return each team's three norms and then the residual, by one transfer to the host."""
    found = [norm for team in teams if team.parameters for norm in team.norms()]
    if isinstance(residual, Tensor):
        found.append(residual.double())
    values = iter(torch.stack([v.to(found[0].device) for v in found]).tolist() if found else [])
    norms = [math.hypot(*(next(values) for _ in t.parameters)) for t in teams for _ in range(3)]
    return [*norms, next(values) if isinstance(residual, Tensor) else residual]


def _distances(teams: Sequence[_Team]) -> dict[str, float]:
    """Return how far each player is from its start, as a root mean square."""
    squares: dict[str, tuple[float, int]] = {}
    for team in teams:
        square, size = squares.get(pacing.player(team.group), (0.0, 0))
        squares[pacing.player(team.group)] = square + team.distance**2, size + team.size
    return {name: math.sqrt(square / size) for name, (square, size) in squares.items() if size}


def _stationarity(teams: Sequence[_Team], memory: dict[str, Any], step: int) -> float:
    """Estimate the norm of the full gradient.

    Two batches' noises are independent, so |g|² − ½|Δg|² has none in it on average. What the
    average is too short to resolve is not claimed: the estimate stays above its share of the noise.
    """
    noise = 0.5 * sum(team.change**2 for team in teams)
    signal = sum(team.gradient**2 for team in teams) - noise
    weight = max(AVERAGING, 1 / (step + 1))
    memory["signal"] += weight * (signal - memory["signal"])
    memory["noise"] += weight * (noise - memory["noise"])
    return math.sqrt(max(abs(memory["signal"]), memory["noise"] * weight / 2))
