"""All the constraints of a run: their term in the Lagrangian, and their update after a step."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_olf.optim import routing
from torch_olf.optim.clock import Clock
from torch_olf.optim.constraints import gains, probes, standing
from torch_olf.optim.constraints.gains import Gains
from torch_olf.optim.constraints.multiplier import Entries, Multiplier, Tick, pick
from torch_olf.optim.groups import Group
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
#: The top is for runs of a few dozen steps: longer ones stay under the lag of Adam's momentum.
SLOWEST = 0.03
FASTEST = 0.5
#: The objective's gradient vanishes at its own minimum. Its pull stays above this share of its peak.
LEAST_PULL = 0.05
#: The share of the usual step that is remembered from one step to the next.
STEP_MEMORY = 0.9999


def new_memory() -> dict[str, Any]:
    """Return the controller's memory at the start of a run."""
    objective = {"probed": -1, "pull": 0.0, "peak": 0.0}
    law = {"allowance": 1.0, "rate": SLOWEST}
    return {"each": {}, "objective": objective, "step": 0.0, "first": 0.0, **law}


class Controller:
    """Acts on ``memory``, which is plain data that the optimizer saves."""

    def __init__(self, memory: dict[str, Any], groups: Sequence[Group], clock: Clock) -> None:
        self.memory, self.groups, self.clock = memory, groups, clock
        self.each: dict[Key, dict[str, Any]] = memory["each"]
        self.tick = Tick(clock.steps, memory["allowance"], memory["rate"])

    def check(self, seen: Observation, pending: Iterable[Observation]) -> None:
        """Raise if a constraint has changed its shape, or comes for the first time with no graph."""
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

    def residual(self, seen: Mean | None = None) -> Tensor | float:
        """Return the norm of the constraints' blocks of S. The first step takes it from ``seen``."""
        if seen is None or self.each or not seen.constraints:
            return math.hypot(*(own.residual for own in self.standings().values()))
        broken = (c.clamp_min(0) if key[0] == "ineq" else c for key, c in seen.constraints.items())
        return _norm(torch.stack([_norm(part) for part in broken]))

    def penalty(self, seen: Observation) -> Tensor | None:
        """Return Σ weight·c. Some entries stand for all, so λ does not depend on the batch size."""
        total = None
        for key, constraint in seen.constraints.items():
            entries, values, coverage = _flattened(constraint)
            if key in self.each:
                multiplier, gain = self._rule(key)
                excess = multiplier.excess(entries, self._like(key, values.detach()), self.tick)
                weight = multiplier.weight(entries, excess, gain.of(entries))
            else:
                weight = torch.zeros_like(values)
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
        rested = self.tick.step - max(step for step, _ in waiting) >= probes.INTERVAL
        if not (rested or oldest < 0 or self.tick.step < probes.WARM_UP):
            return
        if target is None:
            owed = routing.shares(self.groups, seen.losses)
        else:
            entries, values, coverage = _flattened(seen.constraints[target[0]])
            mix = self._direction(*target, entries, self._like(target[0], values.detach()))
            parameters = [p for group in self.groups for p in routing.trained(group)]
            owed = [((mix * values).sum() / coverage, parameters)]
        seen.probes[target] = 1, probes.gradient(self.groups, owed)

    def update(self, seen: Mean, steps: Sequence[float], rms: probes.Rms) -> None:
        """Move the multipliers, after a step in which each group could move by ``steps``."""
        observed = {key: self._observed(seen, key) for key in seen.constraints}
        step = max(steps)
        usual = self.memory["step"] = max(step, STEP_MEMORY * self.memory["step"])
        for target, gradients in seen.probes.items():
            if target is None:
                self._learn_pull(probes.norm(gradients))
            else:
                shares = [own / step if step else 1.0 for own in steps]
                self._learn_slope(*target, *observed[target[0]], gradients, shares, rms)
        pace = step / usual if usual else 0.0
        rows = [self._advance(key, *found, pace) for key, found in observed.items()]
        last = self.clock.t < self.clock.deadline <= self.clock.t + self.clock.dt
        for key, norms in zip(observed, _to_host(rows), strict=True):
            judged = standing.judge(self.each[key]["record"], norms, self.tick, last)
            self.each[key]["standing"] = list(vars(judged).values())
        self._read_law()

    def _advance(self, key: Key, entries: Entries, values: Tensor, pace: float) -> Tensor:
        """Retune and move one multiplier. Return the norms that ``standing.judge`` takes."""
        multiplier, gain = self._rule(key)
        state, objective = multiplier.state, self.memory["objective"]
        if gain.parts == len(state["value"]):
            size = values.abs() if entries is None else self._scattered(gain, entries, values)
        else:
            size = _norm(values * multiplier.active(entries, values)).to(values.dtype).reshape(1)
        pull = max(objective["pull"], LEAST_PULL * objective["peak"]) or probes.SEED
        gain.retune(size, self.memory["step"], pull, self.tick.averaging)
        multiplier.advance(entries, values, gain.of(entries), self.tick, pace)
        average, value = state["average"], state["value"]
        violation = _norm(multiplier.violation(average))
        residual = _norm(torch.maximum(average, -value)) if multiplier.is_inequality else violation
        summary = value[0].double() if len(value) == 1 else _norm(value)
        surprise = _norm(values - pick(average, entries))
        return torch.stack([violation, residual, summary, _norm(average), surprise])

    def _read_law(self) -> None:
        """Set the next step's allowance and ω."""
        V0 = self.clock.V0 or 0.0
        self.memory["allowance"] = math.sqrt(self.clock.plan(1) / V0) if V0 else 0.0
        # The plan's mean rate until |S| has fallen a hundredfold: at a deadline its own is infinite.
        time = float(self.clock.bound.time_to(V0, 1e-4 * V0))
        asked = math.log(100) * self.clock.dt / time if time else 0.0
        self.memory["rate"] = min(max(asked, SLOWEST), FASTEST)

    def _learn_pull(self, pull: float) -> None:
        objective = self.memory["objective"]
        objective["probed"] = self.tick.step
        if math.isfinite(pull):
            earlier = objective["pull"] or pull
            objective["pull"] = earlier + gains.REFRESH * (pull - earlier)
            objective["peak"] = max(objective["peak"], objective["pull"])

    def _learn_slope(
        self,
        key: Key,
        part: int,
        entries: Entries,
        values: Tensor,
        gradients: list[Tensor],
        shares: Sequence[float],
        rms: probes.Rms,
    ) -> None:
        multiplier, gain = self._rule(key)
        gain.state["probed"][part] = self.tick.step
        length = float(_norm(self._direction(key, part, entries, values)))
        if length:
            coverage = len(values) / len(multiplier.state["value"])
            gain.learn(part, probes.slope(self.groups, shares, gradients, length, rms), coverage)

    def _direction(self, key: Key, part: int, entries: Entries, values: Tensor) -> Tensor:
        multiplier, gain = self._rule(key)
        if gain.parts == len(multiplier.state["value"]):
            positions = torch.arange(gain.parts, device=values.device)
            return (pick(positions, entries) == part).to(values.dtype)
        excess = multiplier.excess(entries, values, self.tick)
        return probes.direction(entries, excess, multiplier.active(entries, excess))

    def _observed(self, seen: Mean, key: Key) -> tuple[Entries, Tensor]:
        """Return the entries that a step saw, and their values. A new constraint gets its state."""
        whole = seen.constraints[key]
        if key not in self.each:
            self.each[key] = {
                "multiplier": Multiplier.new_state(key[0], whole),
                "gains": Gains.new_state(whole, indexed=key in seen.seen),
                "record": standing.new_state(),
            }
        entries = seen.seen[key].reshape(-1).nonzero()[:, 0] if key in seen.seen else None
        return entries, self._like(key, pick(whole.reshape(-1), entries))

    def _rule(self, key: Key) -> tuple[Multiplier, Gains]:
        return Multiplier(self.each[key]["multiplier"]), Gains(self.each[key]["gains"])

    def _like(self, key: Key, values: Tensor) -> Tensor:
        return values.to(self.each[key]["multiplier"]["value"])

    @staticmethod
    def _scattered(gain: Gains, entries: Tensor, values: Tensor) -> Tensor:
        return gain.state["size"].index_copy(0, entries, values.abs())


def _flattened(constraint: Tensor | Indexed) -> tuple[Entries, Tensor, float]:
    """Return a constraint's distinct flat positions, their values, and their share of the whole."""
    values = constraint.values if isinstance(constraint, Indexed) else constraint
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    if not isinstance(constraint, Indexed):
        return None, values.reshape(-1), 1.0
    index, width = constraint.index, math.prod(values.shape[1:])
    distinct, inverse, counts = index.unique(return_inverse=True, return_counts=True)
    if len(distinct) < len(index):
        totals = values.new_zeros(len(distinct), width)
        index = distinct
        values = totals.index_add(0, inverse, values.reshape(len(inverse), width)) / counts[:, None]
    coverage = len(index) / constraint.size or 1.0
    if width != 1:
        index = (index[:, None] * width + torch.arange(width, device=index.device)).reshape(-1)
    return index, values.reshape(-1), coverage


def _norm(vector: Tensor) -> Tensor:
    return vector_norm(vector, dtype=torch.float64)


def _to_host(rows: Sequence[Tensor]) -> list[list[float]]:
    return torch.stack([row.to(rows[0].device) for row in rows]).tolist() if rows else []
