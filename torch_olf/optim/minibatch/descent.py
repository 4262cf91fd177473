"""OLFAdam's rule for one loss: the law's step along a direction, up to a limit.

A step reads the device once, before it changes anything. So the sums that it computes while it
moves the parameters are read by the next step. They only enter averages, which the delay leaves
much as they are.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.optim import reductions
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.direction import Sums, Update, advance
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.minibatch.step_size import LossTracker, StepLimit, horizon
from torch_olf.optim.reductions import confirmed_norm, gathered, nan_unless_finite, total_norm
from torch_olf.optim.schema import OPTIONAL, Positive, Size, shaped

#: The unit of gradients until one is not zero. Its inverse fits single precision.
_SMALLEST_UNIT = 1e-30
#: A gradient this many units long becomes the unit, well before its square overflows.
_MOST_UNITS = 1e12
#: A limit that suits a model's head can wreck its body. So it is estimated anew when unfreezing
#: adds this fraction to the entries that are trained.
_NEWCOMERS = 0.1

NO_LOSS = (
    "step() was called with no loss observed, so the law cannot set the step, and OLFAdam runs at "
    "its limit. Write opt.observe(loss).backward(), or give step() a closure that returns the loss."
)
BELOW_FLOOR = (
    "The loss {loss:.4g} is below floor={floor:g}. Training goes on. "
    "For the law to guide it further, pass a floor that the loss cannot go below."
)


@dataclass
class Descent:
    """The rule and its state. ``sums`` and ``slope_factor`` are those of the previous step."""

    limit: StepLimit
    tracker: LossTracker = field(default_factory=LossTracker)
    unit: Positive = _SMALLEST_UNIT
    sums: Annotated[Tensor, shaped(len(Sums._fields))] | None = None
    slope_factor: Positive = 1.0

    def step(self, batch: Batch, constraints: Controller) -> Advance | None:
        """Move the parameters. Without a finite loss and gradient, change nothing."""
        clock, top = batch.clock, max(float(group["lr"]) for group, _ in batch.moving)
        shares = [float(group["lr"]) / top if top > 0 else 1.0 for group, _ in batch.moving]
        afresh = self.sums is None or (self.limit.estimate and _has_grown(batch))
        sums = _first_sums(batch, shares) if self.sums is None or afresh else self.sums.unbind()
        norm, loss, slope_factor, rest = _read(batch, list(sums))
        if not (math.isfinite(norm) and math.isfinite(loss or 0.0)):
            return None
        if clock.V0 is None:
            clock.start(1.0)
        if loss is None:
            batch.notes["no loss"] = NO_LOSS
        else:
            self.tracker.add_loss(loss, batch.floor)
            if loss < batch.floor:
                batch.notes["floor"] = BELOW_FLOOR.format(loss=loss, floor=batch.floor)
        # While a constraint is behind, the loss's plan does not hold the step back.
        hurry = constraints.behind()
        if afresh:
            batch.state.clear()
            self._start(rest[0] * slope_factor, rest[1], clock, hurry)
        else:
            self._learn(Sums(*(value * self.unit for value in rest)), clock, hurry)

        limit, tracker, plan = self.limit, self.tracker, clock.plan(1)
        decay = limit.decay(clock)
        size = largest = limit.scale * decay
        guided = loss is not None and not hurry and tracker.reach() is not None
        if guided and top > 0:
            size = min(largest, tracker.step(plan, decay) / top)
        limit.missed += not guided or tracker.has_lost(plan)

        if norm > _MOST_UNITS * self.unit:
            self.unit = norm
        rate = limit.weigh(size * top)
        move = Update(batch.direction, size, self.unit, limit.scale, rate, limit.estimate)
        found = [
            advance(parameters, batch.state, group, move) * share
            for (group, parameters), share in zip(batch.moving, shares, strict=True)
        ]
        self.sums = found[0] if len(found) == 1 else gathered(found).sum(dim=0)
        self.slope_factor = slope_factor
        steps = [largest * group["lr"] for group in batch.groups]
        return Advance(math.nan if loss is None else loss, norm, steps)

    def judge(self, step: Advance, constraints: Controller, clock: Clock) -> tuple[float, bool]:
        """Return V, with the constraints' part, and whether the loss keeps up with the plan."""
        if math.isnan(step.objective):
            return math.nan, False
        return constraints.joined(max(self.tracker.V, 0.0)), self.tracker.keeps_up(clock.plan(1))

    def rms(self, state: dict[str, Any], group: Group) -> Tensor:
        """Return √v, by which a step divides the gradient of the parameter with this state."""
        return state["exp_avg_sq"].sqrt() * state["unit"]

    def _start(self, slope: float, weight_size: float, clock: Clock, hurry: bool) -> None:
        """Start the slopes and the limit anew. V and the clock go on."""
        self.tracker.start(slope, horizon(clock))
        self.limit = StepLimit(self.limit.estimate)
        self.limit.start(weight_size, None if hurry else self.tracker.reach(), clock)

    def _learn(self, sums: Sums, clock: Clock, hurry: bool) -> None:
        factor = self.slope_factor
        self.tracker.add_slopes(sums.slope * factor, sums.batch_slope * factor)
        self.limit.learn(sums, None if hurry else self.tracker.reach(), clock)


def parameter_state(group: Group, estimate: bool) -> dict[str, Any]:
    """Return what the state of one parameter holds, when the limit is or is not estimated."""
    alike = Annotated[Tensor, shaped("parameter")]
    squares = Annotated[Tensor, shaped("parameter", signed=False)]
    numbers = {"moved": bool, "unit": Positive, "weights": tuple[Size, Size]}
    adam = {"exp_avg": alike, "exp_avg_sq": squares, "residue": Annotated[alike, OPTIONAL]}
    return {**numbers, **adam, **({"start": alike, "pull": alike} if estimate else {})}


def _has_grown(batch: Batch) -> bool:
    """Return whether so many parameters move for the first time that the limit says nothing."""
    state = batch.state
    driven = (p for group, found in batch.moving if group["lr"] > 0 for p in found)
    new = sum(p.numel() for p in driven if not state.get(p, {}).get("moved"))
    return new > 0 and new > _NEWCOMERS * sum(p.numel() for p in state if state[p].get("moved"))


def _read(batch: Batch, sums: list[Tensor]) -> tuple[float, float | None, float, list[float]]:
    """Return the gradient's norm, the loss, the slope factor and ``sums``, alike on all ranks."""
    grads: list[Any] = [p.grad for _, parameters in batch.moving for p in parameters]
    norm, loss = total_norm(grads), batch.seen.losses.get(None)
    if loss is not None and batch.seen.constraints:
        loss = loss + nan_unless_finite(batch.seen.constraints.values())
    numbers = [norm, *(norm if x is None else x for x in (loss, batch.slope_factor)), *sums]
    measured, value, factor, *rest = reductions.average([gathered(numbers)])[0].tolist()
    factor = factor if batch.slope_factor is not None and 0 < factor < math.inf else 1.0
    return confirmed_norm(grads, measured), None if loss is None else value, factor, rest


def _first_sums(batch: Batch, shares: list[float]) -> list[Tensor]:
    """Return the first slope, which is |g|₁ since P = 1/|g|, and the weights' mean magnitude."""

    def total(tensor: Any) -> Tensor:
        magnitudes = tensor.abs()
        return magnitudes.sum(dtype=torch.promote_types(magnitudes.dtype, torch.float32))

    owned = [(p, s) for (_, found), s in zip(batch.moving, shares, strict=True) for p in found]
    slope = gathered([total(p.grad) * share for p, share in owned]).sum()
    weight = gathered([total(p) for p, _ in owned]).sum()
    return [slope, weight / sum(p.numel() for p, _ in owned)]
