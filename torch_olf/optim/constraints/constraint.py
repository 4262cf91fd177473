"""One constraint of a run: its multiplier and its gains, put together."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.constraints import probes, standing
from torch_olf.optim.constraints.gains import Drive, Gains, Slope
from torch_olf.optim.constraints.multiplier import Entries, Multiplier, Tick, pick
from torch_olf.optim.observation import Indexed

#: A noisy inequality aims inside by this many standard errors of its mean over the whole run.
MARGIN = 2.0


class Constraint:
    """Acts on ``state``, which is plain data in the optimizer's memory, during one step."""

    def __init__(self, state: dict[str, Any], tick: Tick) -> None:
        self.tick = tick
        self.multiplier, self.gains = Multiplier(state["multiplier"]), Gains(state["gains"])
        self.value: Tensor = state["multiplier"]["value"]
        self.separate = self.gains.parts == self.value.shape[0]

    @staticmethod
    def new_state(kind: str, whole: Tensor, indexed: bool) -> dict[str, Any]:
        """Return the state of a constraint that is like ``whole``."""
        return {
            "multiplier": Multiplier.new_state(kind, whole),
            "gains": Gains.new_state(whole, indexed),
            "record": standing.new_state(),
        }

    def weight(self, entries: Entries, values: Tensor) -> Tensor:
        """Return the entries' weights in the Lagrangian."""
        excess = self.multiplier.excess(entries, values.detach().to(self.value), self.tick)
        gain = self.gains.spread(self.gains.state["gain"], entries)
        return self.multiplier.weight(entries, excess, gain)

    def direction(self, part: int, entries: Entries, values: Tensor) -> Tensor:
        """Return the mix of the entries whose gradient measures one part."""
        values = values.detach().to(self.value)
        if self.separate:
            positions = torch.arange(self.gains.parts, device=values.device)
            return (pick(positions, entries) == part).to(values.dtype)
        excess = self.multiplier.excess(entries, values, self.tick)
        return probes.direction(entries, excess, self.multiplier.active(entries, excess))

    def learn(
        self, part: int, entries: Entries, values: Tensor, slope: Callable[[float], Slope]
    ) -> None:
        """Take in a probe. ``slope`` gives its sums from the length of its direction."""
        self.gains.state["probed"][part] = self.tick.step
        length = float(self.direction(part, entries, values).norm())
        if length:
            self.gains.learn(part, slope(length), coverage=values.shape[0] / self.value.shape[0])

    def advance(self, entries: Entries, values: Tensor, drive: Drive) -> Tensor:
        """Retune and move the multiplier. Return the norms that ``standing.judge`` takes."""
        multiplier, gains, tick = self.multiplier, self.gains, self.tick
        values, noise = values.to(self.value), gains.state["noise"]
        active = None if self.separate else multiplier.active(entries, values)

        def by_part(vector: Tensor, absent: Tensor) -> Tensor:
            if active is not None:
                norm = torch.linalg.vector_norm(vector * active, keepdim=True, dtype=torch.float64)
                return norm.to(vector.dtype)
            return vector.abs() if entries is None else absent.index_copy(0, entries, vector.abs())

        size, held = by_part(values, gains.state["size"]), by_part(pick(self.value, entries), noise)
        gain = gains.spread(gains.retune(size, held, drive, tick.averaging), entries)
        margin = gains.spread(self._margin(drive), entries)
        lead = gains.spread(gains.lead(drive), entries)
        change = multiplier.advance(entries, values, margin, lead, gain, tick)
        noise.lerp_(by_part(change, noise), tick.rate)
        if active is not None:
            noisy = (change * active).count_nonzero().to(noise.dtype)
            gains.state["noisy"].lerp_(noisy, tick.rate)
        return standing.norms(multiplier, change)

    def _margin(self, drive: Drive) -> Tensor:
        """Return how far inside each part aims, so that it ends feasible in spite of its noise."""
        noise = self.gains.state["noise"]
        if not self.multiplier.is_inequality:
            return torch.zeros_like(noise)
        if self.separate:
            return noise * (MARGIN / math.sqrt(drive.horizon))
        # The worst of n entries is about √(2·log n) standard errors out.
        errors = math.sqrt(MARGIN**2 + 2 * math.log(max(self.value.shape[0], 1)))
        per_entry = noise * self.gains.state["noisy"].clamp_min(1).rsqrt_()
        return per_entry.mul_(errors / math.sqrt(drive.horizon))


def flattened(constraint: Tensor | Indexed) -> tuple[Entries, Tensor, float]:
    """Return a constraint's distinct flat positions, their values, and their share of the whole."""
    values = constraint.values if isinstance(constraint, Indexed) else constraint
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    if not isinstance(constraint, Indexed):
        return None, values.reshape(-1), 1.0
    index, width = constraint.index, math.prod(values.shape[1:])
    distinct, inverse, counts = index.unique(return_inverse=True, return_counts=True)
    if distinct.shape != index.shape:
        totals = values.new_zeros(len(distinct), width)
        index = distinct
        values = totals.index_add(0, inverse, values.reshape(len(inverse), width)) / counts[:, None]
    coverage = index.shape[0] / constraint.size or 1.0
    if width != 1:
        index = (index[:, None] * width + torch.arange(width, device=index.device)).reshape(-1)
    return index, values.reshape(-1), coverage
