"""One constraint of a run: its multiplier, its gains, and how it stands against the plan."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim import report
from torch_olf.optim.minibatch.multipliers.gains import Drive, Gains, probe_direction
from torch_olf.optim.minibatch.multipliers.multiplier import Entries, Multiplier, Tick, pick
from torch_olf.optim.observation import Indexed, values_of
from torch_olf.optim.schema import OPTIONAL, Count, Saved, Size

#: A noisy inequality aims inside by this many standard errors of its mean over the whole run.
MARGIN = 2.0
#: Up to this length norms are taken in float64, against overflow. Beyond, the copies cost too much.
WIDE_ENTRIES = 1024

#: A violation is real beyond this many standard errors of its running average,
SIGNIFICANCE = 3.0
#: and beyond this share of the largest value that the constraint has had.
RESOLUTION = 1e-3
#: A violation makes progress when it falls to this share of what it was.
PROGRESS = 0.7
#: Without progress, a multiplier that grows by this factor is pushing in vain,
GROWTH = 1.5
#: once that has lasted this share of the run, and this many steps if no deadline comes first.
PATIENCE = 0.4
PATIENCE_STEPS = 300
#: At the deadline fewer steps will do, but no warning rests on a handful.
LAST_PATIENCE_STEPS = 30


class ConstraintState(NamedTuple):
    """One constraint after a step. All but ``multiplier`` are norms over its entries."""

    #: Of the running average of its values.
    violation: Size = 0.0
    #: Its block of S, in which a multiplier on a slack inequality counts too.
    residual: Size = 0.0
    #: λ, or its norm if there are several.
    multiplier: float = 0.0
    #: The squared violation, as a share of the largest value so far.
    V: Size = 0.0
    #: Whether a real violation is above what the plan allows.
    behind: bool = False
    #: Whether that has stayed so for long, against a growing multiplier.
    hopeless: bool = False


@dataclass
class Stall:
    """A constraint when its violation last made progress."""

    step: Count
    violation: Size
    multiplier: Size


@dataclass
class ConstraintHistory:
    """A constraint's largest average, the variance of its values, and how long it has stalled."""

    scale: Size = 0.0
    variance: Size = 0.0
    stall: Stall | None = None
    #: The largest average less its error, which a spike does not raise.
    level: Annotated[Size | None, OPTIONAL] = None

    def advance(self, norms: list[float], tick: Tick, last: bool) -> ConstraintState:
        """Take in a step's norms, and return the state. ``last`` marks the deadline."""
        violation, residual, multiplier, size, change = norms
        if tick.step:
            self.variance += tick.averaging * (change * change / 2 - self.variance)
        error = SIGNIFICANCE * math.sqrt(self.variance * tick.averaging / 2)
        self.level = max(self.scale if self.level is None else self.level, size - error)
        self.scale = max(self.scale, size)
        behind = violation > self.scale * max(tick.allowance, RESOLUTION) + error
        stall = self.stall
        if not behind or stall is None or violation < PROGRESS * stall.violation:
            stall = Stall(tick.step, violation, abs(multiplier))
        self.stall = stall if behind else None
        patience = max(PATIENCE * tick.step, LAST_PATIENCE_STEPS if last else PATIENCE_STEPS)
        in_vain = abs(multiplier) >= GROWTH * stall.multiplier
        hopeless = in_vain and tick.step - stall.step > patience
        share = violation / self.scale if self.scale else 0.0
        return ConstraintState(violation, residual, multiplier, share * share, behind, hopeless)


@dataclass
class Constraint:
    """All that a run keeps of one constraint. ``state`` is how it stood when last observed."""

    multiplier: Multiplier
    gains: Gains
    history: Annotated[ConstraintHistory, Saved("record")]
    state: Annotated[ConstraintState, Saved("standing")]

    @classmethod
    def new(cls, kind: str, whole: Tensor, indexed: bool) -> Constraint:
        """Return a constraint with the shape, dtype and device of ``whole``."""
        zeros = (whole.new_zeros(whole.numel()) for _ in range(5))
        multiplier = Multiplier(kind, list(whole.shape), *zeros)
        return cls(multiplier, Gains.new(whole, indexed), ConstraintHistory(), ConstraintState())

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
        return probe_direction(entries, excess, self.multiplier.active(entries, excess))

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
        dtype = torch.float64 if len(value) <= WIDE_ENTRIES else None
        found = list(torch._foreach_norm(vectors, 2, dtype))
        if len(value) == 1:
            found[2] = value[0].double()
        return torch.stack(found)

    def _margin(self, drive: Drive) -> Tensor:
        """Return how far inside each part aims, so that it ends feasible in spite of its noise."""
        noise = self.gains.noise
        if self.multiplier.kind == "eq":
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
