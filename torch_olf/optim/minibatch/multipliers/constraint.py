"""One constraint of a run: its multiplier and its gains, put together."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_olf.optim import report
from torch_olf.optim.minibatch.multipliers import probes
from torch_olf.optim.minibatch.multipliers.constraint_state import (
    ConstraintHistory,
    ConstraintState,
)
from torch_olf.optim.minibatch.multipliers.gains import Drive, Gains
from torch_olf.optim.minibatch.multipliers.multiplier import Entries, Multiplier, Tick, pick
from torch_olf.optim.observation import Indexed, values_of

#: A noisy inequality aims inside by this many standard errors of its mean over the whole run.
MARGIN = 2.0
#: Up to this length norms are taken in float64, against overflow. Beyond, the copies cost too much.
WIDE_ENTRIES = 1024


@dataclass
class Constraint:
    """All that a run keeps of one constraint. ``state`` is how it stood when last observed."""

    multiplier: Multiplier
    gains: Gains
    history: ConstraintHistory = field(default_factory=ConstraintHistory)
    state: ConstraintState = ConstraintState(0.0, 0.0, 0.0, 0.0, False, False)  # noqa: RUF009

    @classmethod
    def new(cls, kind: str, whole: Tensor, indexed: bool) -> Constraint:
        """Return a constraint with the shape, dtype and device of ``whole``."""
        zeros = (whole.new_zeros(whole.numel()) for _ in range(5))
        return cls(Multiplier(kind, list(whole.shape), *zeros), Gains.new(whole, indexed))

    @property
    def separate(self) -> bool:
        """Whether each entry has a gain of its own."""
        return self.gains.parts == len(self.multiplier.value)

    def weight(self, entries: Entries, values: Tensor, tick: Tick) -> Tensor:
        """Return the entries' weights in the Lagrangian."""
        excess = self.multiplier.error(entries, values.detach().to(self.multiplier.value), tick)
        gain = self.gains.spread(self.gains.gain, entries)
        return self.multiplier.weight(entries, excess, gain).to(values)

    def direction(self, part: int, entries: Entries, values: Tensor, tick: Tick) -> Tensor:
        """Return the mix of the entries whose gradient measures one part."""
        values = values.detach().to(self.multiplier.value)
        if self.separate:
            positions = torch.arange(self.gains.parts, device=values.device)
            return (pick(positions, entries) == part).to(values.dtype)
        excess = self.multiplier.error(entries, values, tick)
        return probes.direction(entries, excess, self.multiplier.active(entries, excess))

    def advance(self, entries: Entries, values: Tensor, drive: Drive, tick: Tick) -> Tensor:
        """Retune and move the multiplier. Return the norms for the history, still on the device."""
        multiplier, gains = self.multiplier, self.gains
        values, noise = values.to(multiplier.value), gains.noise
        active = None if self.separate else multiplier.active(entries, values)

        def by_part(vector: Tensor, absent: Tensor) -> Tensor:
            if active is not None:
                norm = torch.linalg.vector_norm(vector * active, keepdim=True, dtype=torch.float64)
                return norm.to(vector.dtype)
            return vector.abs() if entries is None else absent.index_copy(0, entries, vector.abs())

        size, held = by_part(values, gains.size), by_part(pick(multiplier.value, entries), noise)
        gain = gains.spread(gains.retune(size, held, drive, tick.averaging), entries)
        margin = gains.spread(self._margin(drive), entries)
        lead = gains.spread(gains.lead(drive), entries)
        change = multiplier.advance(entries, values, margin, lead, gain, tick)
        noise.lerp_(by_part(change, noise), tick.rate)
        if active is not None:
            noisy = (change * active).count_nonzero().to(noise.dtype)
            gains.noisy.lerp_(noisy, tick.rate)
        average, value = multiplier.average, multiplier.value
        vectors = [*report.errors(multiplier.kind, average, value), value, average, change]
        found = list(
            torch._foreach_norm(vectors, 2, torch.float64 if len(value) <= WIDE_ENTRIES else None)
        )
        if len(value) == 1:
            found[2] = value[0].double()
        return torch.stack(found)

    def _margin(self, drive: Drive) -> Tensor:
        """Return how far inside each part aims, so that it ends feasible in spite of its noise."""
        noise = self.gains.noise
        if not self.multiplier.is_inequality:
            return torch.zeros_like(noise)
        if self.separate:
            return noise * (MARGIN / math.sqrt(drive.horizon))
        # The worst of n entries is about √(2·log n) standard errors out.
        errors = math.sqrt(MARGIN**2 + 2 * math.log(max(len(self.multiplier.value), 1)))
        per_entry = noise * self.gains.noisy.clamp_min(1).rsqrt_()
        return per_entry.mul_(errors / math.sqrt(drive.horizon))


def flattened(constraint: Tensor | Indexed) -> tuple[Entries, Tensor, float]:
    """Return a constraint's distinct flat positions, their values, and their share of the whole."""
    values = values_of(constraint)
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
