"""OLFAdam's rule for one loss: the law's step along Adam's direction, up to a limit.

A step reads the device once, before it changes anything. So the sums that it computes while it
moves the parameters are read by the next step. They only enter averages, which the delay leaves
much as they are.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim import distributed, gradients, moments
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group
from torch_olf.optim.limit import Limit, horizon
from torch_olf.optim.moments import Move, Sums
from torch_olf.optim.tracking import Tracker

#: The unit of gradients until one is not zero. Its inverse fits single precision.
_SMALLEST_UNIT = 1e-30
#: A gradient this many units long becomes the unit, well before its square overflows.
_MOST_UNITS = 1e12
#: A limit that suits a model's head can wreck its body. So it is estimated anew when unfreezing
#: adds this fraction to the entries that are trained.
_NEWCOMERS = 0.1

NOT_FINITE = (
    "The loss or a gradient is not finite, so the step was skipped: parameters and state are "
    "unchanged. Later ones will be skipped silently. If it persists, check the data and the loss."
)
NO_LOSS = (
    "step() was called with no loss observed, so the law cannot set the step, and OLFAdam runs at "
    "its limit. Write opt.observe(loss).backward(), or give step() a closure that returns the loss."
)
NO_GRADIENT = (
    "A loss was observed, but no parameter has a gradient, so the step was skipped. "
    "Call backward() on what observe() returns, before step()."
)
BELOW_FLOOR = (
    "The loss {loss:.4g} is below floor={floor:g}. Training goes on. "
    "For the law to guide it further, pass a floor that the loss cannot go below."
)
PAST_DEADLINE = (
    "The law's deadline, t={deadline:g}, has passed. Training goes on with small steps. "
    "To use the whole run, set the law's T to the number of steps times dt."
)

Work = list[tuple[Group, list[Tensor]]]


@dataclass(frozen=True)
class Progress:
    """What one step measured and did. Without a loss, ``loss`` and ``V`` are NaN."""

    loss: float
    V: float
    on_schedule: bool
    gradient_norm: float
    #: The step taken and its limit, in Adam's units, before each group's "lr" multiplies them.
    size: float
    limit: float


@dataclass(frozen=True)
class _Reading:
    loss: float | None
    gradient_norm: float
    slope_factor: float
    #: The previous step's sums; at the first step, the 1-norm of the gradient and the mean weight.
    rest: list[float]


def new_memory(estimate: bool) -> dict[str, Any]:
    """Return the rule's memory at the start of a run."""
    return {
        "limit": vars(Limit(estimate)),
        "tracker": vars(Tracker()),
        "unit": _SMALLEST_UNIT,
        "sums": None,
        "slope_factor": 1.0,
    }


# State that is made in inference mode could not be updated outside it.
@torch.inference_mode(False)
@torch.no_grad()
def descend(
    groups: list[Group],
    state: dict[Tensor, Any],
    memory: dict[str, Any],
    clock: Clock,
    loss: Tensor | None,
    *,
    floor: float,
    warn: Callable[[str, str], None],
    slope_factor: Tensor | None = None,
    at_limit: bool = False,
) -> Progress | None:
    """Take one step on the parameters' gradients. The caller ticks the clock.

    ``slope_factor`` is the loss's gradient over the one in ``.grad``, which may have been clipped.
    With ``at_limit`` the plan does not hold the step back. If there is no finite loss and gradient
    to step on, nothing changes and the result is None.
    """
    work = [(group, found) for group in groups if (found := moments.moving(group))]
    if not work:
        if loss is not None:
            warn("no gradient", NO_GRADIENT)
        return None
    afresh = memory["sums"] is None or (memory["limit"]["estimate"] and _has_grown(work, state))
    reading = _read(work, None if afresh else memory["sums"], loss, slope_factor)
    if not math.isfinite(reading.gradient_norm) or not math.isfinite(reading.loss or 0.0):
        warn("non-finite", NOT_FINITE)
        return None
    _warn_of_trouble(reading.loss, floor, clock, warn)
    if clock.V0 is None:
        clock.start(1.0)
    if afresh:
        _forget_directions(state, memory)

    limit, tracker = _learn(memory, reading, floor, clock, at_limit)
    decay = limit.decay(clock)
    size = largest = limit.scale * decay
    plan = clock.plan(1)
    guided = reading.loss is not None and not at_limit and tracker.reach() is not None
    if guided and _top_lr(work) > 0:
        size = min(largest, tracker.step(plan, decay) / _top_lr(work))
    on_schedule = reading.loss is not None and tracker.keeps_up(plan)
    limit.missed += not guided or tracker.has_lost(plan)

    if reading.gradient_norm > _MOST_UNITS * memory["unit"]:
        memory["unit"] = reading.gradient_norm
    move = Move(size, memory["unit"], limit.scale, limit.weigh(size * _top_lr(work)))
    memory["sums"] = _advance(work, state, move, limit.estimate)
    memory.update(limit=vars(limit), tracker=vars(tracker), slope_factor=reading.slope_factor)
    if reading.loss is None:
        return Progress(math.nan, math.nan, False, reading.gradient_norm, size, largest)
    V = max(tracker.V, 0.0)
    return Progress(reading.loss, V, on_schedule, reading.gradient_norm, size, largest)


def _has_grown(work: Work, state: dict[Tensor, Any]) -> bool:
    """Return whether so many parameters move for the first time that the limit says nothing."""
    driven = (p for group, found in work if group["lr"] > 0 for p in found)
    new = sum(p.numel() for p in driven if not state.get(p, {}).get("moved"))
    return new > 0 and new > _NEWCOMERS * sum(p.numel() for p in state if state[p].get("moved"))


def _forget_directions(state: dict[Tensor, Any], memory: dict[str, Any]) -> None:
    """Start the moments, the slopes and the limit anew. V and the clock go on."""
    state.clear()
    memory.update(sums=None, limit=vars(Limit(memory["limit"]["estimate"])))
    memory["tracker"]["slopes"] = 0


def _read(
    work: Work, sums: Tensor | None, loss: Tensor | None, slope_factor: Tensor | None
) -> _Reading:
    """Bring all that the step depends on to the host, the same on every rank."""
    grads: list[Any] = [p.grad for _, parameters in work for p in parameters]
    norm = gradients.norm(grads)
    numbers = [norm, *(norm if x is None else x for x in (loss, slope_factor))]
    numbers += _first_sums(work) if sums is None else sums.unbind()
    measured, value, factor, *rest = distributed.average([gradients.gathered(numbers)])[0].tolist()
    return _Reading(
        None if loss is None else value,
        gradients.confirmed_norm(grads, measured),
        factor if slope_factor is not None and 0 < factor < math.inf else 1.0,
        rest,
    )


def _first_sums(work: Work) -> list[Tensor]:
    """Return the first slope, which is |g|₁ since P = 1/|g|, and the weights' mean magnitude."""

    def total(tensor: Any) -> Tensor:
        magnitudes = tensor.abs()
        return magnitudes.sum(dtype=torch.promote_types(magnitudes.dtype, torch.float32))

    slopes = [total(p.grad) * _share(group, work) for group, found in work for p in found]
    parameters = [p for _, found in work for p in found]
    weight = gradients.gathered([total(p) for p in parameters]).sum()
    return [gradients.gathered(slopes).sum(), weight / sum(p.numel() for p in parameters)]


def _warn_of_trouble(
    loss: float | None, floor: float, clock: Clock, warn: Callable[[str, str], None]
) -> None:
    if loss is None:
        warn("no loss", NO_LOSS)
    elif loss < floor:
        warn("floor", BELOW_FLOOR.format(loss=loss, floor=floor))
    if clock.t >= clock.deadline:
        warn("deadline", PAST_DEADLINE.format(deadline=clock.deadline))


def _learn(
    memory: dict[str, Any], reading: _Reading, floor: float, clock: Clock, at_limit: bool
) -> tuple[Limit, Tracker]:
    """Return the limit and the tracker, brought up to date with a reading."""
    limit, tracker = Limit(**memory["limit"]), Tracker(**memory["tracker"])
    if reading.loss is not None:
        tracker.add_loss(reading.loss, floor)
    if memory["sums"] is None:
        slope, weight_size = reading.rest
        tracker.add_slopes(slope * reading.slope_factor, slope * reading.slope_factor)
        tracker.start(horizon(clock))
        limit.start(weight_size, None if at_limit else tracker.reach(), clock)
        return limit, tracker
    sums = Sums(*(value * memory["unit"] for value in reading.rest))
    factor = memory["slope_factor"]
    tracker.add_slopes(sums.slope * factor, sums.batch_slope * factor)
    limit.learn(sums, None if at_limit else tracker.reach(), clock)
    return limit, tracker


def _advance(work: Work, state: dict[Tensor, Any], move: Move, estimate: bool) -> Tensor:
    """Move all parameters, and return their sums, each group's weighted by its step."""
    sums = [
        moments.advance(parameters, state, group, move, estimate) * _share(group, work)
        for group, parameters in work
    ]
    return sums[0] if len(sums) == 1 else gradients.gathered(sums).sum(dim=0)


def _top_lr(work: Work) -> float:
    return max(float(group["lr"]) for group, _ in work)


def _share(group: Group, work: Work) -> float:
    """Return a group's step as a fraction of the largest."""
    top = _top_lr(work)
    return float(group["lr"]) / top if top > 0 else 1.0
