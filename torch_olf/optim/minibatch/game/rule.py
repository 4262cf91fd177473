"""OLFAdam's rule for games: optimistic steps, damped by an anchor, and paced by the law.

With g each player's gradient, Δg its change since the last step, and z̄ a running average of z:

    z ← z − step·(g + optimism·Δg)/√v − pull·(z − z̄)

Δg and the pull both damp the rotation that makes descent-ascent cycle: Δg where it is fast, and the
pull where it is slow. The law paces both: the run waits while V = ½|S|² is ahead of the plan, and
comes to rest at the deadline.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, limits
from torch_olf.optim.minibatch import projected
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.game import step_size
from torch_olf.optim.minibatch.game.step_size import Motion, PlayerState, Rates, player
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.reductions import gathered, nan_unless_finite
from torch_olf.optim.schema import OPTIONAL, Size, shaped

#: V is averaged over about 10 steps.
AVERAGING = 0.1
#: A run keeps up while |S| is within this share of its first value of the plan.
TOLERANCE = 0.05

#: v averages ½Δg² + STEADY·g², so a gradient that holds steady allows a longer step than one that
#: is noisy or turns. With a fixed "lr" it averages g², as in Adam.
STEADY = 0.5
#: v remembers about 100 steps. With 1,000, a player whose loss saturates never returns.
FORGETTING = 0.01
#: No entry moves by more than this many full steps, or one burst would inflate the radius.
LONGEST = 5.0
#: Keeps 0/0 away. Gradients are in units of their first size, so it does not depend on their scale.
TINY = 1e-15

_Alike = Annotated[Tensor, shaped("parameter")]
#: What the state of one parameter holds.
PARAMETER_STATE = {
    "mass": Size,
    "power": Annotated[Tensor, shaped("parameter", signed=False)],
    "rounding": Annotated[_Alike, OPTIONAL],
    **dict.fromkeys(["origin", "anchor", "gradient", "drift"], _Alike),
}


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
        directions = [GroupDirection(group, found, batch.state) for group, found in batch.free]
        residual: Tensor | float = 0.0
        if seen.losses:
            values = [*seen.losses.values(), *seen.constraints.values()]
            residual = nan_unless_finite(values).double() + constraints.coming_residual(seen)
        motions, residual = _measure(directions, residual)
        squares = [(motion.gradient, motion.change) for motion in motions.values()]
        if batch.on_sets:
            squares.append(tuple(projected.measure(batch).tolist()))
        V = 0.5 * (sum(gradient for gradient, _ in squares) + residual * residual)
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
        pace = throttle * rates.landing
        taken = [steps.get(player(g), 0.0) * g["lr"] * pace for g in batch.groups]
        for index, step in projected.move(batch, pace, self.estimate).items():
            taken[index] = step
        losses = {name: float(loss) for name, loss in seen.losses.items()} or {None: math.nan}
        return Advance(losses.get(None, losses), self._learn(squares, clock.steps), taken)

    def judge(self, step: Advance, constraints: Controller, clock: Clock) -> tuple[float, bool]:
        """Return V as it was before the move, and whether that keeps up with the plan."""
        norm = math.hypot(step.stationarity, constraints.residual())
        V = 0.5 * norm * norm
        return V, math.sqrt(V) <= math.sqrt(clock.plan()) + TOLERANCE * math.sqrt(clock.V0 or 0.0)

    def rms(self, state: dict[str, Any], group: Group) -> Tensor:
        """Return √v, by which a step divides the gradient of the parameter with this state."""
        if group["set"] is not None:
            return projected.rms(state, group)
        return state["power"].sqrt() * self.players[player(group)].unit

    def _learn(self, squares: Collection[tuple[float, ...]], step: int) -> float:
        """Average in a step's gradients, and return an estimate of the full gradient's norm.

        Two batches' noises are independent, so |g|² − ½|Δg|² has none in it on average. What the
        average is too short to resolve is not claimed: the estimate stays above its share of noise.
        """
        noise = 0.5 * sum(change for _, change in squares)
        signal = sum(gradient for gradient, _ in squares) - noise
        weight = max(AVERAGING, 1 / (step + 1))
        self.signal += weight * (signal - self.signal)
        self.noise += weight * (noise - self.noise)
        return math.sqrt(max(abs(self.signal), self.noise * weight / 2))


class GroupDirection:
    """The parameters of one group that have a gradient. Building it changes nothing."""

    def __init__(self, group: Group, parameters: list[Tensor], state: dict[Tensor, Any]) -> None:
        self.group, self.parameters, self.state = group, parameters, state
        self.player = player(group)
        self.g = [_wide(p.grad) for p in parameters if p.grad is not None]
        self.z = [_wide(p) for p in parameters]
        self.own = [
            state.get(p) or self._new_state(z, g)
            for p, z, g in zip(parameters, self.z, self.g, strict=True)
        ]
        self.change = torch._foreach_sub(self.g, self._kept("gradient"))
        self.offset = torch._foreach_sub(self.z, self._kept("anchor"))

    def norms(self) -> Sequence[Tensor]:
        """Return the norms behind ``Motion``: for each of its sums, one per parameter."""
        travelled = torch._foreach_sub(self.z, self._kept("origin"))
        vectors = [*self.g, *self.change, *travelled, *self.offset, *self._kept("drift")]
        return torch._foreach_norm(vectors, 2, torch.float64)

    def move(self, state: PlayerState, step: float, rates: Rates, estimate: bool) -> None:
        """Update the state and the parameters. ``step`` is before the throttle and the landing."""
        self.state.update(zip(self.parameters, self.own, strict=True))
        torch._foreach_copy_(self._kept("gradient"), self.g)
        if not rates.throttle:
            return
        direction = self._direction(state, rates, estimate)
        step, pull = step * rates.throttle * rates.landing, state.pull(rates)
        for z, own in zip(self.z, self.own, strict=True):
            if "rounding" in own:
                z.add_(own["rounding"])
        torch._foreach_add_(self._kept("anchor"), self.offset, alpha=rates.follow)
        torch._foreach_lerp_(self._kept("drift"), self.offset, rates.follow)
        if pull and step:
            torch._foreach_add_(self.z, self.offset, alpha=-pull)
        if self.group["weight_decay"]:
            torch._foreach_mul_(self.z, 1 - step * self.group["weight_decay"])
        sign = 1 if self.group["maximize"] else -1
        torch._foreach_add_(self.z, list(direction), alpha=sign * step)
        for p, z, own in zip(self.parameters, self.z, self.own, strict=True):
            if z is not p:
                # Half precision would lose the small steps.
                own["rounding"] = z - p.copy_(z)

    def _direction(self, state: PlayerState, rates: Rates, estimate: bool) -> Sequence[Tensor]:
        """Update v, and return (g + optimism·Δg)/√v."""
        direction = torch._foreach_div(self.g, state.unit or 1.0)
        torch._foreach_div_(self.change, state.unit or 1.0)
        power = torch._foreach_mul(direction, direction)
        if estimate:
            torch._foreach_mul_(power, STEADY)
            torch._foreach_addcmul_(power, self.change, self.change, 0.5)
        for own in self.own:
            own["mass"] += rates.throttle * (1 - FORGETTING * own["mass"])
        weights = [rates.throttle / own["mass"] for own in self.own]
        torch._foreach_lerp_(self._kept("power"), power, weights)
        divisor = torch._foreach_sqrt(self._kept("power"))
        torch._foreach_add_(divisor, TINY)
        torch._foreach_add_(direction, self.change, alpha=state.optimism())
        torch._foreach_div_(direction, divisor)
        # The cut widens as the step falls, so that it leaves no bias under skewed noise.
        torch._foreach_clamp_max_(direction, LONGEST / rates.landing)
        torch._foreach_clamp_min_(direction, -LONGEST / rates.landing)
        return direction

    def _kept(self, name: str) -> list[Tensor]:
        return [own[name] for own in self.own]

    def _new_state(self, z: Tensor, g: Tensor) -> dict[str, Any]:
        origin = z.clone()
        if self.group["bounds"] is not None:
            origin.clamp_(*limits(self.group, origin))
        copies = {"origin": origin, "anchor": origin.clone(), "gradient": g.clone()}
        return {**copies, "mass": 0.0, "power": torch.zeros_like(z), "drift": torch.zeros_like(z)}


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


def _wide(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.element_size() < 4 else tensor
