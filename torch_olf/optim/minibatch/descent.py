"""OLFAdam's rule for one loss: the law's step along a direction, up to a limit.

A step reads the device once, before it changes anything. So the sums that it computes while it
moves the parameters are read by the next step. They only enter averages, which the delay leaves
much as they are. Only to report the step that a set has taken is there a second read.
"""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.devices import joined
from torch_olf.optim.clock import Clock
from torch_olf.optim.groups import Group, parameters, project
from torch_olf.optim.minibatch import adagrad, sliced
from torch_olf.optim.minibatch.batch import Advance, Batch
from torch_olf.optim.minibatch.direction import Own, Sums, Update, advance, longest_betas
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.minibatch.multipliers.demand import Need, granted
from torch_olf.optim.minibatch.own_limits import Moves, OwnLimits
from torch_olf.optim.minibatch.step_size import LossTracker, StepLimit, horizon
from torch_olf.optim.reductions import (
    added,
    confirmed_norm,
    gathered,
    nan_unless_finite,
    total_norm,
)
from torch_olf.optim.schema import OPTIONAL, Positive, Size, record, shaped
from torch_olf.problems.sets import Simplex

#: The unit of gradients until one is not zero. Its inverse fits single precision.
_SMALLEST_UNIT = 1e-30
#: A gradient this many units long becomes the unit, well before its square overflows.
_MOST_UNITS = 1e12
#: A limit that suits a model's head can wreck its body. So it is estimated anew when unfreezing
#: adds this fraction to the entries that are trained.
_NEWCOMERS = 0.1
#: The limit takes tens of steps to rise from its cautious start, which is too much of this many.
_SHORT = 100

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
    #: Whether the limit would start too low: the run is short, or its weights began at zero.
    bold: Annotated[bool, OPTIONAL] = False
    #: Whether the run is more than Adam under a limit that rises. It is not where the user gave the
    #: limit, nor if it began under format 1, so that it goes on as it would have.
    refined: Annotated[bool, OPTIONAL] = False
    own: Annotated[OwnLimits | None, OPTIONAL] = None
    #: By index, each sliced group's limit in its last step under constraints, over the run's.
    sliced_limits: Annotated[dict[int, Size], OPTIONAL] = field(default_factory=dict)

    def step(self, batch: Batch, constraints: Controller) -> Advance | None:
        """Move the parameters. Without a finite loss and gradient, change nothing."""
        clock, top = batch.clock, max(float(group["lr"]) for group, _ in batch.moving)
        shares = [float(group["lr"]) / top if top > 0 else 1.0 for group, _ in batch.moving]
        afresh = self.sums is None or (self.limit.estimate and _has_grown(batch))
        residuals = {p: sliced.residual(group, p) for group, own in batch.moving for p in own}
        sums = None if afresh else self.sums
        sums = _first_sums(batch, residuals, shares) if sums is None else sums
        every = [sums] if afresh or self.own is None else [sums, self.own.sums.ravel()]
        norm, whole, loss, slope_factor, rest = _read(batch, list(residuals.values()), every)
        if not (math.isfinite(whole) and math.isfinite(loss or 0.0)):
            return None
        if clock.V0 is None:
            clock.start(1.0)
        if self.sums is None:
            self.tracker, self.refined = LossTracker(), self.limit.estimate
        if loss is None:
            batch.notes["no loss"] = NO_LOSS
        else:
            self.tracker.add_loss(loss, batch.floor)
            if loss < batch.floor:
                batch.notes["floor"] = BELOW_FLOOR.format(loss=loss, floor=batch.floor)
        objective = math.nan if loss is None else loss
        if not clock.steps and (not clock.is_timed or sliced.starts_far_outside(batch)):
            # The run's length is not known yet, or this loss and gradient say nothing of the set.
            project(batch.groups)
            return Advance(objective, norm, [0.0] * len(batch.groups))
        # While a constraint is behind, the loss's plan does not hold the step back.
        hurry = constraints.behind()
        if afresh:
            batch.state.clear()
            self._start(rest[0] * slope_factor, rest[1], clock, hurry)
            starts_low = not rest[1] or clock.length <= _SHORT
            # Multipliers take many steps to answer, and bold steps would swing around them.
            self.bold = starts_low and self.limit.estimate and not batch.seen.constraints
        else:
            self._learn(rest, batch, top, hurry)

        limit, tracker, plan = self.limit, self.tracker, clock.plan(1)
        decay = limit.decay(clock)
        largest, longest = limit.scale * decay, math.inf
        guided = loss is not None and not hurry and tracker.reach() is not None
        if guided and top > 0:
            longest = tracker.step(plan, decay) / top
        limit.untried = longest < largest
        limit.count(not guided or tracker.has_lost(plan), clock)

        if whole > _MOST_UNITS * self.unit:
            self.unit = whole
        size = min(largest, longest)
        rate = limit.weigh(size * top)
        constrained = bool(batch.seen.constraints or constraints.each)
        betas = longest_betas(tracker.slopes, constrained=constrained) if self.refined else None
        move = Update(
            batch.direction,
            size,
            self.unit,
            limit.scale,
            rate,
            limit.estimate,
            batch.scratch,
            batch.partition,
            betas,
        )
        law = sliced.Allowance(clock, longest, decay, self.bold, bool(batch.seen.constraints))
        if limit.estimate and self._has_new_slices(batch):
            slope, weight_size = batch.pooled(_first_sums(batch, residuals, shares))
            gap = 0.0 if loss is None else loss - batch.floor
            first = adagrad.first_distance(weight_size, slope * slope_factor, gap, clock)
            law = law._replace(first=first)
        needs = constraints.needs(batch) if limit.estimate else []
        taken = Advance(objective, norm, [], usual=size * top)
        self._move(batch, residuals, shares, move, law, needs, taken)
        self.slope_factor = slope_factor
        return taken

    def judge(self, step: Advance, constraints: Controller, clock: Clock) -> tuple[float, bool]:
        """Return V, with the constraints' part, and whether the loss keeps up with the plan."""
        if math.isnan(step.objective):
            return math.nan, False
        return constraints.joined(max(self.tracker.V, 0.0)), self.tracker.keeps_up(clock.plan(1))

    def rms(self, state: dict[str, Any], group: Group) -> Tensor:
        """Return √v, by which a step divides the gradient of the parameter with this state."""
        return state["exp_avg_sq"].sqrt() * state["unit"]

    def _move(
        self,
        batch: Batch,
        residuals: dict[Tensor, Tensor],
        shares: list[float],
        move: Update,
        law: sliced.Allowance,
        needs: list[Need],
        result: Advance,
    ) -> None:
        """Step every group and keep the sums. The ``result`` gets the limits and the step."""
        taken: list[tuple[float, bool]] = []
        found, lengths, largest = [], [], self.limit.scale * law.decay
        index = {id(group): i for i, group in enumerate(batch.groups)}
        result.steps = [largest * group["lr"] for group in batch.groups]
        moves = Moves.after(self.own, parameters(batch.groups), self.limit.scale, law.constrained)
        batch.scratch.begin_step()
        for (group, moving), share in zip(batch.moving, shares, strict=True):
            # A group that the user has slowed keeps its relation to the rest of the model.
            is_own = self.refined and share == 1 and not isinstance(group["set"], Simplex)
            lr = group["lr"]
            ratios = {}
            for p in moving:
                stride = move.direction.of(p, group).stride if self.refined else 1.0
                ratios[p] = stride * moves.ratio(p, is_own, move.size * lr * stride)
            if self._is_sliced(group, moving):
                each = {
                    p: sliced.advance(p, residuals[p], batch.state[p], group, move, law, ratio)
                    for p, ratio in ratios.items()
                }
                found += [sums * share for sums, _ in each.values()]
                moves.sums |= {p: sums[2:] for p, (sums, _) in each.items()}
                means = gathered([own for _, own in each.values()]).mean(0)
                lengths.append((index[id(group)], means))
                continue
            owned = {}
            for p, ratio in ratios.items():
                least, part = granted(needs, moves.positions[p])
                step = max(move.size * ratio * part, least)
                owned[p] = Own(ratio, step / ratio if needs else move.size)
                result.own_steps[p] = max(largest * ratio * part, least) * lr
                taken.append((step * lr, largest <= law.longest and not step == least > 0))
            slopes, travel = advance(owned, batch.state, group, move)
            moves.sums |= travel
            sums = torch.cat([slopes, added(list(travel.values())) if travel else slopes * 0])
            found.append(sums if share == 1 else sums * share)
        self.sums, self.own = added(found), moves.kept()
        if not lengths:
            result.lr, result.limited = max(taken)
            return
        usual = {i: result.steps[i] for i, _ in lengths if law.constrained and result.steps[i]}
        for i, step in usual.items():  # The multipliers move before this step's can be read.
            result.steps[i] = step * self.sliced_limits.get(i, 1.0)

        def take_in(read: list[float]) -> None:
            rows = zip(lengths, read[::3], read[1::3], read[2::3], strict=True)
            for (i, _), limit, step, share in rows:
                if i in usual:
                    self.sliced_limits[i] = limit / usual[i]
                taken.append((step, share < sliced.AT_LAW))
            result.lr, result.limited = max(taken)

        table = batch.partition.from_owners(gathered([own for _, own in lengths]))
        batch.reads.later(table, take_in)

    def _has_new_slices(self, batch: Batch) -> bool:
        found = (p for group, own in batch.moving if self._is_sliced(group, own) for p in own)
        return any("adagrad" not in batch.state.get(p, ()) for p in found)

    def _is_sliced(self, group: Group, parameters: list[Tensor]) -> bool:
        """Return whether a group has a set, or needs steps of its own as those in a set have."""
        if group["set"] is not None:
            return True
        needs_them = self.bold and (self.tracker.began_below() or group["bounds"] is not None)
        return needs_them and not any(p.is_complex() for p in parameters)

    def _start(self, slope: float, weight_size: float, clock: Clock, hurry: bool) -> None:
        """Start the slopes and the limit anew. V and the clock go on."""
        self.tracker.start(slope, horizon(clock))
        self.limit, self.own = StepLimit(self.limit.estimate), None
        self.limit.start(weight_size, None if hurry else self.tracker.reach(), clock)

    def _learn(self, read: list[float], batch: Batch, top: float, hurry: bool) -> None:
        """Take in the previous step's ``Sums``: those of the whole, and then of each tensor."""
        numbers, count = [value * self.unit for value in read], len(Sums._fields)
        sums, factor, clock = Sums._make(numbers[:count]), self.slope_factor, batch.clock
        self.tracker.add_slopes(sums.slope * factor, sums.batch_slope * factor)
        reach, noise = None if hurry else self.tracker.reach(), 0.0
        is_untried = False
        if self.refined and batch.seen.constraints:
            # The slopes are the Lagrangian's and say nothing of the loss's noise, so nothing brings
            # the limit down. Like a trust region, it then rises only while it sets the step.
            is_untried = self.limit.untried
        elif self.refined:
            step = self.limit.scale * self.limit.decay(clock) * top
            noise = self.tracker.share(self.tracker.noise(step, batch.momentum))
        change = self.limit.learn(sums, reach, noise, clock, hold=is_untried)
        if self.own:
            self.own.learn(numbers[count:], list(parameters(batch.groups)), change)


def parameter_state(estimate: bool) -> dict[str, Any]:
    """Return what the state of one parameter holds, when the limit is or is not estimated."""
    alike = Annotated[Tensor, shaped("parameter")]
    squares = Annotated[Tensor, shaped("parameter", signed=False)]
    numbers = {"moved": bool, "unit": Positive, "weights": tuple[Size, Size]}
    adam = {"exp_avg": alike, "exp_avg_sq": squares, "residue": Annotated[alike, OPTIONAL]}
    own = Annotated[dict, record(**adagrad.STATE), OPTIONAL]
    limit = {"start": alike, "pull": alike, "adagrad": own}
    return {**numbers, **adam, **(limit if estimate else {})}


def _has_grown(batch: Batch) -> bool:
    """Return whether so many parameters move for the first time that the limit says nothing."""
    state = batch.state
    driven = (p for group, found in batch.moving if group["lr"] > 0 for p in found)
    new = sum(p.numel() for p in driven if not state.get(p, {}).get("moved"))
    return new > 0 and new > _NEWCOMERS * sum(p.numel() for p in state if state[p].get("moved"))


def _read(
    batch: Batch, residuals: list[Tensor], sums: list[Any]
) -> tuple[float, float, float | None, float, list[float]]:
    """Return the residual's and the gradient's norm, the loss, the slope factor and ``sums``.

    They are alike on all ranks.
    """
    grads: list[Any] = [p.grad for _, parameters in batch.moving for p in parameters]
    scaling, loss = batch.scaling, batch.seen.losses.get(None)
    # Bounds hide entries of the gradient whose norm is known.
    is_hidden = any(group["bounds"] is not None for group, _ in batch.free)
    whole = total_norm(grads) if scaling is None or is_hidden else scaling.norm
    norm = total_norm(residuals) if batch.on_sets else whole
    if loss is not None and batch.seen.constraints:
        loss = loss + nan_unless_finite(batch.seen.constraints.values())
    known = [norm, whole, whole if loss is None else loss, *(scaling or [whole] * 3)]
    numbers = batch.share(joined([gathered(known), *sums]), norms=(0, 1, 3, 4))
    free, full, value, now, raw, weight, *rest = numbers
    factor = raw / now / weight if scaling and now and weight else 1.0
    factor = factor if 0 < factor < math.inf else 1.0
    full = confirmed_norm(grads, full)
    free = confirmed_norm(residuals, free) if batch.on_sets else full
    return free, full, None if loss is None else value, factor, rest


def _first_sums(batch: Batch, residuals: dict[Tensor, Tensor], shares: list[float]) -> Tensor:
    """Return the first slope, which is |S|₁ since P = 1/|g|, and the weights' mean magnitude."""
    owned = [(p, s) for (_, found), s in zip(batch.moving, shares, strict=True) for p in found]
    slope = gathered([adagrad.total([residuals[p]]) * share for p, share in owned]).sum()
    # The weights of a simplex set their own step, and their size says nothing about the others'.
    sized = [own for own in batch.moving if not isinstance(own[0]["set"], Simplex)] or batch.moving
    weights = [p for _, parameters in sized for p in parameters]
    return gathered([slope, adagrad.total(weights) / sum(p.numel() for p in weights)])
