"""All the constraints of a run: their term in the Lagrangian, and their update after a step."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import routing
from torch_olf.optim.clock import Clock
from torch_olf.optim.constraints import gains, probes, standing
from torch_olf.optim.constraints.constraint import Constraint, flattened
from torch_olf.optim.constraints.multiplier import Entries, Tick, pick
from torch_olf.optim.groups import Group, is_game
from torch_olf.optim.observation import (
    Indexed,
    Key,
    Mean,
    Observation,
    Target,
    check_shapes,
    describe,
    whole_shape,
)
from torch_olf.results import Multipliers

#: The range of ω per step. Below it a multiplier would trail the training that it has to follow.
SLOWEST = 0.05
FASTEST = 0.7
#: A controller must be faster than the plan that it tracks.
HEADROOM = 2.5
#: The share of the excess that a step may correct. Adam's momentum spreads it over ten steps.
CORRECTION = 3.0
GAME_CORRECTION = 0.5
#: The objective's gradient vanishes at its own minimum. Its pull keeps this share of its peak.
LEAST_PULL = 0.05
#: The share of the usual step that is remembered from one step to the next.
STEP_MEMORY = 0.9999
#: While the step still rises by this factor, a violation says little about λ, which would wind up.
RISING, RISING_PACE = 1.05, 0.2


def new_memory() -> dict[str, Any]:
    """Return the controller's memory at the start of a run."""
    objective = {"probed": -1, "pull": 0.0, "peak": 0.0}
    law = {"allowance": 1.0, "rate": SLOWEST, "bound": False}
    return {"each": {}, "objective": objective, "step": 0.0, "first": 0.0, **law}


class Controller:
    """Acts on ``memory``, which is plain data that the optimizer saves."""

    def __init__(self, memory: dict[str, Any], groups: Sequence[Group], clock: Clock) -> None:
        self.memory, self.groups, self.clock = memory, groups, clock
        self.each: dict[Key, dict[str, Any]] = memory["each"]
        self.tick = Tick(clock.steps, memory["allowance"], memory["rate"])

    def check(self, seen: Observation, pending: Iterable[Observation]) -> None:
        """Raise if a constraint has changed its shape, or is new and has no graph."""
        known = {
            key: whole_shape(c) for earlier in pending for key, c in earlier.constraints.items()
        }
        known.update((key, state["multiplier"]["shape"]) for key, state in self.each.items())
        check_shapes(seen, known)
        for key in seen.constraints.keys() - known.keys() if torch.is_grad_enabled() else ():
            constraint = seen.constraints[key]
            values = constraint.values if isinstance(constraint, Indexed) else constraint
            if values.numel() and not values.requires_grad:
                raise ValueError(
                    f"{describe(key)} does not require grad, so its graph is cut. Compute it from "
                    "the parameters, without .detach(), and with a smooth stand-in for any count."
                )

    def multipliers(self) -> Multipliers:
        """Return a copy of λ, in the constraints' shapes and under their names."""
        found: dict[str, Any] = {}
        for (kind, name), state in self.each.items():
            value = state["multiplier"]["value"].reshape(state["multiplier"]["shape"]).clone()
            found.setdefault(kind, {})[name] = value
        bare = {kind: named[None] for kind, named in found.items() if list(named) == [None]}
        return Multipliers(**{**found, **bare})

    def standings(self) -> dict[Key, standing.Standing]:
        """Return how each constraint stood when it was last observed."""
        return {key: standing.Standing(*state["standing"]) for key, state in self.each.items()}

    def behind(self) -> bool:
        """Return whether any constraint is behind the plan."""
        return any(own.behind for own in self.standings().values())

    def joined(self, V: float) -> float:
        """Return the loss's V plus each constraint's, scaled to start at 1 again."""
        total = sum(own.V for own in self.standings().values())
        if not self.tick.step:
            self.memory["first"] = total
        return (V + total) / (1 + self.memory["first"])

    def residual(self) -> float:
        """Return the norm of the constraints' blocks of S."""
        return math.hypot(*(own.residual for own in self.standings().values()))

    def coming_residual(self, seen: Mean) -> Tensor | float:
        """Return that norm before a step, which at the first is the violation in ``seen``."""
        if self.each or not seen.constraints:
            return self.residual()
        broken = (c.clamp_min(0) if key[0] == "ineq" else c for key, c in seen.constraints.items())
        return torch.stack([part.double().norm() for part in broken]).norm()

    def penalty(self, seen: Observation) -> Tensor | None:
        """Return Σ weight·c. Some entries stand for all, so λ does not depend on the batch size."""
        total = None
        for key, constraint in seen.constraints.items():
            entries, values, coverage = flattened(constraint)
            weight = self._one(key).weight(entries, values) if key in self.each else 0.0
            term = (weight * values).sum()
            term = term if coverage == 1 else term / coverage
            total = term if total is None else total + term
        return total

    def probe(self, seen: Observation) -> None:
        """If a probe is due, add to ``seen`` the gradient that has waited longest for one."""
        waiting: list[tuple[int, Target]] = [(self.memory["objective"]["probed"], None)]
        for key in sorted(seen.constraints.keys() & self.each.keys(), key=describe):
            probed = self.each[key]["gains"]["probed"]
            waiting += [(step, (key, part)) for part, step in enumerate(probed)]
        oldest, target = min(waiting, key=lambda item: item[0])
        if oldest >= 0 and not probes.is_due(self.tick.step, max(step for step, _ in waiting)):
            return
        if target is None:
            owed = routing.shares(self.groups, seen.losses)
        else:
            entries, values, coverage = flattened(seen.constraints[target[0]])
            mix = self._one(target[0]).direction(target[1], entries, values)
            parameters = [p for group in self.groups for p in routing.trained(group)]
            owed = [((mix * values).sum() / coverage, parameters)]
        seen.probes[target] = 1, probes.gradient(self.groups, owed)

    def update(self, seen: Mean, steps: Sequence[float], rms: probes.Rms) -> None:
        """Move the multipliers, after a step in which each group could move by ``steps``."""
        observed = {key: self._observed(seen, key) for key in seen.constraints}
        for target, gradients in seen.probes.items():
            if target is None:
                self._learn_pull(probes.norm(gradients))
            else:
                key, part = target
                slope = functools.partial(probes.slope, self.groups, steps, rms, gradients)
                self._one(key).learn(part, *observed[key], slope)
        drive = self._drive(max(steps))
        rows = [self._one(key).advance(*found, drive) for key, found in observed.items()]
        last = self.clock.t < self.clock.deadline <= self.clock.t + self.clock.dt
        for key, norms in zip(observed, _to_host(rows), strict=True):
            judged = standing.judge(self.each[key]["record"], norms, self.tick, last)
            self.each[key]["standing"] = tuple(judged)
        self._read_law()

    def _drive(self, step: float) -> gains.Drive:
        """Return how the parameters are moving, and remember their step."""
        rising = step > RISING * self.memory["step"]
        usual = self.memory["step"] = max(step, STEP_MEMORY * self.memory["step"])
        objective, game = self.memory["objective"], is_game(self.groups)
        momentum = 0.0 if game else self.groups[0]["betas"][0]
        horizon = self.clock.deadline / self.clock.dt
        return gains.Drive(
            step=step / (GAME_CORRECTION if game else CORRECTION),
            pace=RISING_PACE if rising else step / (usual or 1.0),
            pull=max(objective["pull"], LEAST_PULL * objective["peak"]),
            due=1 - self.tick.allowance,
            lag=momentum / (1 - momentum),
            horizon=max(self.tick.step, 1 / SLOWEST if horizon == math.inf else horizon, 1),
        )

    def _read_law(self) -> None:
        """Set the next step's allowance, and ω once the law is bound."""
        V0 = self.clock.V0 or 0.0
        self.memory["allowance"] = math.sqrt(self.clock.plan(1) / V0) if V0 else 0.0
        if V0 and not self.memory["bound"]:
            # The mean rate at which |S| is to fall a hundredfold: the present one has a pole.
            time = float(self.clock.bound.time_to(V0, 1e-4 * V0))
            asked = HEADROOM * math.log(100) * self.clock.dt / time if time else math.inf
            self.memory.update(bound=True, rate=min(max(asked, SLOWEST), FASTEST))

    def _learn_pull(self, pull: float) -> None:
        objective = self.memory["objective"]
        objective["probed"] = self.tick.step
        if math.isfinite(pull):
            earlier = objective["pull"] or pull
            objective["pull"] = earlier + gains.REFRESH * (pull - earlier)
            objective["peak"] = max(objective["peak"], objective["pull"]) or probes.SEED

    def _observed(self, seen: Mean, key: Key) -> tuple[Entries, Tensor]:
        """Return the entries that a step saw, and their values. A new constraint gets its state."""
        whole = seen.constraints[key]
        if key not in self.each:
            self.each[key] = Constraint.new_state(key[0], whole, indexed=key in seen.seen)
        entries = seen.seen[key].reshape(-1).nonzero()[:, 0] if key in seen.seen else None
        if entries is not None and entries.shape[0] == whole.numel():
            entries = None
        return entries, pick(whole.reshape(-1), entries)

    def _one(self, key: Key) -> Constraint:
        return Constraint(self.each[key], self.tick)


def _to_host(rows: Sequence[Tensor]) -> list[list[float]]:
    return (
        torch.stack([row.to(rows[0].device, torch.float64) for row in rows]).tolist()
        if rows
        else []
    )
