"""One constraint of a run: a proportional-integral controller that tracks its plan.

With e an entry's excess over its plan, its weight in the Lagrangian is λ + K·e, and each step adds
ω·K·e to λ. For an inequality both are cut off at zero. K and ω come from ``gain``, and the entries
are put on one scale by ``sensitivity``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.optim import report
from torch_olf.optim.minibatch.multipliers.demand import Demand
from torch_olf.optim.minibatch.multipliers.entries import Entries, norms, pick, put
from torch_olf.optim.minibatch.multipliers.gain import Gain, Measured
from torch_olf.optim.minibatch.multipliers.multiplier import Multiplier
from torch_olf.optim.minibatch.multipliers.plan import Tick
from torch_olf.optim.minibatch.multipliers.probe import IDLE, Answer
from torch_olf.optim.minibatch.multipliers.progress import Norms, Progress
from torch_olf.optim.minibatch.multipliers.sensitivity import Sensitivity
from torch_olf.optim.reads import HostReads
from torch_olf.optim.schema import Count, Positive

#: A single entry has no others that answer with it, so on a law of its own λ may be this much
#: faster. Under the default plan that would bring nothing but noise.
ALONE = 1.5


class Drive(NamedTuple):
    """How the parameters are moving."""

    #: How far each parameter may move, in Adam's units; 0 for one that rests.
    steps: Sequence[float]
    momentum: float
    #: The length of the run in steps, as far as it is known.
    horizon: float


class Lesson(NamedTuple):
    """A probe before the constraint has taken it in, as it does only if the step is taken."""

    table: Tensor
    sensitivity: Sensitivity
    #: The mix's length, and its first violation.
    numbers: list[float]


@dataclass
class Constraint:
    """All that a run keeps of one constraint."""

    multiplier: Multiplier
    sensitivity: Sensitivity
    #: The rate at which its averages forget.
    rate: Positive
    gain: Gain = field(default_factory=Gain)
    progress: Progress = field(default_factory=Progress)
    #: The steps that have seen it.
    visits: Count = 0
    demand: Demand = field(default_factory=Demand)

    @classmethod
    def new(cls, kind: str, whole: Tensor, rate: float) -> Constraint:
        """Return a constraint with the shape, dtype and device of ``whole``."""
        return cls(Multiplier.new(kind, whole), Sensitivity.new(whole), rate)

    def weight(self, entries: Entries, values: Tensor, tick: Tick) -> Tensor:
        """Return the entries' weights in the Lagrangian."""
        excess = self.multiplier.error(entries, values, tick, self.gain)
        scale = self.sensitivity.scale(entries, excess)
        push = self._push(excess if scale is None else excess * scale, self.gain.K)
        return self.multiplier.moved(entries, push, scale).to(values)

    def leaders_weight(self, entries: Entries, weight: Tensor) -> Tensor:
        """Return the weights as the leader has them: −λ where the entry binds the follower.

        K·e is left out there. With that sign it would push the leader away from the constraint.
        """
        foreseen = -pick(self.multiplier.value, entries).to(weight)
        return torch.where(self.sensitivity.binds_follower(entries), foreseen, weight)

    def mix(self, entries: Entries, values: Tensor, tick: Tick) -> Tensor:
        """Return the mix of the entries to probe: that in which their multipliers are moving."""
        own = self.multiplier
        excess = own.error(entries, values, tick, self.gain)
        scale = self.sensitivity.scale(entries, excess)
        if scale is None:
            return torch.ones_like(values)
        excess = excess.add(pick(own.first, entries), alpha=tick.share)
        signs = excess.sign() * own.active(entries, excess)
        index = torch.arange(len(excess), device=excess.device) if entries is None else entries
        # Uneven, by the golden ratio, or the two sides of |c| <= limit would cancel.
        uneven = (index * (math.sqrt(5) - 1) / 2).frac_().add_(0.5).to(excess)
        return (signs.add_(IDLE) * uneven * scale).to(values)

    def lesson(self, table: Tensor, reads: HostReads) -> Lesson:
        """Return what ``learn`` needs of a probe's table, which the next read completes."""
        own, (sampled, length) = self.multiplier, self.sensitivity.sampled(table, reads)
        # The mix was divided by the share of the entries that it covers.
        first = self._mix(table) @ own.first / table[0].to(own.value).sign().mean()
        found = Lesson(table, sampled, [])
        reads.later(torch.stack([length, first]), found.numbers.extend)
        return found

    def learn(self, answer: Answer, lesson: Lesson, steps: Sequence[float]) -> None:
        """Take in a probe. At the first, a violated entry starts from the least-squares λ.

        That is the paper's choice. It counts as far as it explains the objective's gradient.
        """
        own, (table, known, (length, first)) = self.multiplier, lesson
        self.sensitivity, is_first = known, not known.price
        known.learn(answer, table, length)
        felt = (step for h, step in zip(answer.response, steps, strict=True) if h)
        self.demand.learn(first / answer.steepest, max(felt, default=0.0))
        if is_first and known.price:
            mix = self._mix(table).mul_((own.first != 0) & (own.value == 0))
            own.value = own.moved(None, mix, None, answer.balance**2 * answer.least_squares)

    def advance(
        self, entries: Entries, values: Tensor, drive: Drive, tick: Tick, reads: HostReads
    ) -> Tensor:
        """Move the multiplier. Return the norms for ``settle``, still on the device."""
        own, gain, sensitivity = self.multiplier, self.gain, self.sensitivity
        values = values.to(own.value)
        self.visits += 1
        excess, change, gap = own.observe(entries, values, tick, self._averaging)
        typical = sensitivity.observe(entries, values, reads)
        active, scale = own.active(entries, excess), sensitivity.scale(entries, excess, typical)
        scaled, acting = (excess, active) if scale is None else (excess * scale, active * scale)
        loose = tick.share * (own.kind == "eq" and scale is not None)
        if rate := gain.retune(sensitivity.at(drive.steps), sensitivity, drive.momentum, loose):
            if tick.own and scale is None:
                rate *= ALONE
            if own.kind == "ineq":
                scaled = scaled + gain.margin(own.value.shape[0], drive.horizon)
            push = self._push(scaled, gain.integral)
            # A rare visit makes up for the steps that it missed, up to one whole correction.
            if isinstance(gap, Tensor):
                moved = own.moved(entries, push.mul_((gap * rate).clamp_(max=1.0)), scale)
            else:
                moved = own.moved(entries, push, scale, min(gap * rate, 1.0))
            own.value = put(own.value, entries, moved)
        scaled_change = change * acting
        bend = scaled_change - pick(own.change, entries)
        seen = [excess * acting, pick(own.average, entries) * acting, scaled_change, bend, active]
        own.change = put(own.change, entries, scaled_change)
        return self._norms(seen, change, tick)

    def settle(self, found: list[float], coverage: float, tick: Tick, run: float) -> None:
        """Take in what ``advance`` returned. The optimizer's own law allows the share ``run``."""
        count = len(Measured._fields)
        self.gain.learn(Measured(*found[1 : count + 1]), coverage, self.rate)
        self.demand.advance(tick, self.gain)
        stands = Norms(found[0], *found[count + 1 :])
        self.progress.advance(stands, tick, run, self._averaging)

    def _norms(self, seen: list[Tensor], change: Tensor, tick: Tick) -> Tensor:
        """Return |change|, then the fields of ``Measured``, and then the rest of ``Norms``."""
        own, slope = self.multiplier, self.sensitivity.slope
        value, first, is_single = own.value, own.first, own.value.shape[0] == 1
        # The average of e does not lag behind a falling plan, as that of the values would.
        average = own.average.add(first, alpha=tick.share) if tick.share else own.average
        whole = [value, first] if is_single else [value * slope, first / slope]
        whole += [*report.errors(own.kind, average, value), first, average, value]
        if change.shape == value.shape:
            found = norms([change, *seen, *whole])
        else:
            found = torch.cat([norms([change, *seen]), norms(whole)])
        if is_single and own.kind == "eq":
            found[-1] = value[0]
        return found

    def _mix(self, table: Tensor) -> Tensor:
        return (table[1] / table[0]).nan_to_num_(0.0).to(self.multiplier.value)

    @property
    def _averaging(self) -> float:
        return max(self.rate, 1 / self.visits)

    def _push(self, excess: Tensor, K: float) -> Tensor:
        """Return K·e, within its limit."""
        return (excess * K).clamp_(-self.gain.limit, self.gain.limit)
