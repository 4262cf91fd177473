"""Inequalities that act as sets, such as a ball for each row of a perturbation.

A multiplier that learns from violations is too slow for a short run, and for entries whose
gradients grow by decades. But if each entry c has parameters of its own, its weight can be solved
for in every step. With G = ∇c, and F the gradient to descend:

    w = max(0, (−G·F + √v·|G|·min(c/h, RESTORING)) / G·G)

The first term cancels F's push across the boundary, as in Rosen's gradient projection. The second
closes the gap c, of which a full step can close h. That is a control barrier function.

An inequality is kept so from its first step, if some entry holds then. It goes to the multipliers
for good once it proves noisy or not convex, or shares a parameter, or binds several players.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import moved, wide
from torch_olf.optim.groups import Group, is_game, limits, trained
from torch_olf.optim.minibatch.batch import Batch
from torch_olf.optim.minibatch.game.step_size import PlayerState, pace, player
from torch_olf.optim.minibatch.multipliers import probe as probes
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.minibatch.multipliers.plan import Plans
from torch_olf.optim.observation import Key, Observation
from torch_olf.optim.reductions import gathered
from torch_olf.optim.schema import Count, Size, shaped

#: A violation pulls back with at most this many √v, which is a steady gradient's full step.
RESTORING = 2.0
#: √v is raised by this share of |F|, since v misses a push that w has always cancelled.
LEAST_PULL = 0.1
#: An entry that has been out of a step's reach for this many steps needs a growing multiplier.
PATIENCE = 50
#: The step is cut so that curvature adds to no entry more than this share of |G·Δz| plus its slack.
CURVATURE = 0.25
#: The first step takes this share, since it is that step which shows the curvature.
FIRST_SHARE = 0.25
#: A step is at most this many times the last: a move along a ray shows none of a norm's curvature.
GROWTH = 3.0
#: The multiplier that is reported averages w over about 5 steps.
AVERAGING = 0.2
#: Entries that share parameters miss a whole position by about 1/12 in the mean square.
MISMATCH = 1e-3
#: A value is right within this many roundings of its terms.
ROUNDINGS = 64.0

_PerEntry = Annotated[Tensor, shaped("entries")]


@dataclass
class Barrier:
    """What is kept of one such inequality."""

    multiplier: _PerEntry
    #: c + G·Δz after the latest move. A convex c with no noise is never below that.
    floor: _PerEntry
    #: Σ|G·Δz| in that step, and the largest slack so far.
    change: _PerEntry
    slack: _PerEntry
    #: The steps for which each entry has been out of a step's reach.
    late: _PerEntry
    #: The coarsest rounding that its parameters have had.
    precision: Size = 0.0
    #: Each player's turns then. One that has moved since has left the floor behind.
    turns: dict[str, Count] = field(default_factory=dict)
    #: The positions of the trained parameters that it depended on then.
    felt: list[Count] = field(default_factory=list)


class _Part(NamedTuple):
    """A parameter that an inequality depends on, before the step."""

    group: Group
    p: Tensor
    start: Tensor
    G: Tensor
    #: For each of its numbers, the entry that depends on it.
    owner: Tensor
    #: Among the trained parameters.
    position: int

    def sums(self, terms: Sequence[Tensor], like: Tensor) -> Tensor:
        """Return a row for each term, with its sum over each entry's numbers."""
        rows = wide(torch.stack(list(terms)).reshape(len(terms), -1))
        sums = rows.new_zeros(len(terms), len(like)).index_add_(1, self.owner.ravel(), rows)
        return moved(sums, like.device)


class _Solved(NamedTuple):
    """An inequality in one step, with its state as it will be if the step is taken."""

    barrier: Barrier
    values: Tensor
    parts: list[_Part]
    weight: Tensor | None
    #: The most that its player's step may be, as a multiple of the last one.
    growth: Tensor | float


Solutions = dict[Key, _Solved]


@dataclass
class Barriers:
    """A game's inequalities that act as sets. Only ``update`` changes what is saved."""

    each: dict[Key, Barrier] = field(default_factory=dict)

    def unweighted(self, seen: Observation) -> Observation:
        """Return ``seen`` with no gradient through those that get their weights in the step."""
        if not self.each:
            return seen
        values = {
            key: c.detach() + 0 * c if key in self.each and isinstance(c, Tensor) else c
            for key, c in seen.constraints.items()
        }
        return dataclasses.replace(seen, constraints=values)

    def probe(
        self, seen: Observation, groups: Sequence[Group], known: Controller, plans: Plans
    ) -> None:
        """Add ∇Σc and ∇Σ(i + 1)·cᵢ to ``seen``. Their ratio tells which entry owns a number."""
        for key, c in seen.constraints.items() if is_game(groups) else ():
            is_new = key[0] == "ineq" and key not in known.each and plans.law(key) is None
            if (is_new or key in self.each) and isinstance(c, Tensor) and c.numel():
                c = wide(c.reshape(-1))
                sums = [c.sum(), (c * torch.arange(1, len(c) + 1, device=c.device)).sum()]
                found = (probes.gradients(groups, [(s, trained(groups))]) for s in sums[: len(c)])
                seen.probes["barrier", key[1]] = 1, [g for own in found for g in own]

    def solve(self, batch: Batch, players: Mapping[str, PlayerState], rms: probes.Rms) -> Solutions:
        """Return the inequalities that still qualify, as far as the next read does not refute it.

        With that read, ``batch`` gets the ``growth`` that they allow.
        """
        found, seen, batch.growth = {}, batch.seen, {}
        for key, whole in seen.constraints.items():
            probed = seen.probes.get(("barrier", key[1])) if key[0] == "ineq" else None
            c = whole.reshape(-1)
            if probed is None or key in seen.seen:
                continue
            if (parts := _parts(batch, probed, len(c), self.each.get(key))) is None:
                continue
            if key in self.each:
                if own := _solve(self.each[key], c, parts, batch, players, rms):
                    found[key] = own
            elif (c <= 0).any():
                multiplier, change, late = (torch.zeros_like(c) for _ in range(3))
                new = Barrier(multiplier, c, change, (-c).clamp_min(0), late)
                found[key] = _Solved(new, c, parts, None, FIRST_SHARE)
        found = {key: own for key, own in found.items() if not _overlaps(own, found.values())}
        for key, own in found.items():
            # A ball's gradient is zero at its centre, so a first step may not know whom it binds.
            bound = [part.group for part in own.parts] or (() if key in self.each else batch.groups)
            allow = functools.partial(_allow, batch.growth, set(map(player, bound)))
            if isinstance(own.growth, Tensor):
                batch.reads.later(own.growth, allow)
            else:
                allow([own.growth])
        return found

    def update(
        self,
        solved: Solutions,
        batch: Batch,
        players: Mapping[str, PlayerState],
        known: Controller,
    ) -> None:
        """Take in a step that has been taken."""
        for key in batch.seen.constraints.keys() - solved.keys():
            self.each.pop(key, None)
        for key, (barrier, c, parts, *_) in solved.items():
            moves = ((part, part.G * (part.p - part.start)) for part in parts)
            sums = (part.sums([move, move.abs()], c) for part, move in moves)
            linear, change = sum(sums, c.new_zeros(2, len(c))).to(c)
            # While its player rests or waits, the last move stays the one to learn from.
            keeps = ~change.any() & bool(parts)
            barrier.floor = torch.where(keeps, barrier.floor, c + linear)
            barrier.change = torch.where(keeps, barrier.change, change)
            barrier.turns = {name: own.turns for name, own in players.items()}
            barrier.felt = [part.position for part in parts]
            self.each[key] = barrier
            if key in known.each:
                multiplier = known.each[key].multiplier
                multiplier.value = barrier.multiplier.to(multiplier.value, copy=True)


def _solve(
    last: Barrier,
    c: Tensor,
    parts: list[_Part],
    batch: Batch,
    players: Mapping[str, PlayerState],
    rms: probes.Rms,
) -> _Solved | None:
    """Return the weights of an inequality with the values ``c``, if it still qualifies."""
    own, losses = dataclasses.replace(last, slack=last.slack.maximum(-c)), batch.seen.losses
    moving = [part for part in parts if part.p.grad is not None and batch.state.get(part.p)]
    if not moving or (losses and moving[0].group["player"] not in losses):
        return _Solved(own, c, parts, None, math.inf)
    name = player(moving[0].group)
    sums = [_sums(part, rms(batch.state[part.p], part.group), c) for part in moving]
    square, push, pull, reach, size = sum(sums[1:], sums[0])
    reach *= players[name].step
    own.late = (own.late + 1) * (c > RESTORING * reach)
    bend, room = c - own.floor, own.change + own.slack
    own.precision = max(own.precision, *(torch.finfo(part.p.dtype).eps for part in parts))
    rounding = ROUNDINGS * own.precision * (size + room + c.abs())
    fails: Tensor = own.late.max() > PATIENCE
    growth = reach.new_full((), GROWTH)
    if own.turns.get(name) == players[name].turns:
        fails |= (bend < -rounding).any()
        bent = (bend / (room + rounding)).nan_to_num(0.0).max().clamp_min(0)
        # The curvature's part grows with the square of the step, which lands at the deadline.
        growth = growth.fmin((CURVATURE / bent).sqrt() * pace(batch.clock, 1.0).landing)
    if batch.reads.decide(fails, any, guess=False):
        return None
    gap = (c / (reach * growth.clamp(max=1.0))).clamp_(max=RESTORING)
    weight = ((push + pull * gap) / square).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0).to(c)
    own.multiplier = own.multiplier.lerp(weight * _unscaling(batch, c), AVERAGING)
    return _Solved(own, c, parts, weight, growth)


def _allow(growth: dict[str, float], names: Iterable[str], most: Sequence[float]) -> None:
    for name in names:
        growth[name] = min(growth.get(name, math.inf), *most)


def _sums(part: _Part, rms: Tensor, like: Tensor) -> Tensor:
    """Return each entry's G·G, −G·F, √v·|G| and h/step as bounds leave them, and then |G|·|z|."""
    group, G, z = part.group, part.G, part.start
    assert part.p.grad is not None
    felt = G
    if group["bounds"] is not None:
        lower, upper = limits(group, part.p)
        felt = torch.where((lower < z) & (z < upper), G, G * probes.IDLE)
    F, size = part.p.grad if group["maximize"] else -part.p.grad, felt.abs()
    pull = size * rms.add(F.abs(), alpha=LEAST_PULL)
    return part.sums([felt * G, felt * F, pull, size * group["lr"], (G * z).abs_()], like)


@contextlib.contextmanager
def weighted(solved: Solutions) -> Iterator[None]:
    """Add w·G to the gradients for the time of a step."""
    kept = []
    try:
        for _, _, parts, weight, _ in solved.values():
            for group, p, _, G, owner, _ in parts:
                if weight is not None and p.grad is not None:
                    kept.append((p, p.grad))
                    term = weight.to(G)[owner] * G
                    p.grad = (p.grad - term if group["maximize"] else p.grad + term).to(p.dtype)
        yield
    finally:
        for p, gradient in reversed(kept):
            p.grad = gradient


def _parts(
    batch: Batch, probed: list[Tensor], count: int, last: Barrier | None
) -> list[_Part] | None:
    """Return what an inequality depends on, or None unless its entries divide one player."""
    owned = [(group, p) for group in batch.groups for p in trained([group])]
    plain, numbered = probed[: len(owned)], probed[-len(owned) :]
    norms = gathered(torch._foreach_norm([*plain, *numbered])).view(2, -1).sum(0)
    may_guess = last is not None and all(i < len(owned) for i in last.felt)
    felt = batch.reads.decide(norms, _not_zero, last.felt if last and may_guess else None)
    chosen = [owned[i] for i in felt]
    is_unfit = any(group["set"] is not None or p.is_complex() for group, p in chosen)
    if is_unfit or len({player(group) for group, _ in chosen}) > 1:
        return None
    parts, misses = [], []
    for i, (group, p) in zip(felt, chosen, strict=True):
        G, H = plain[i], numbered[i]
        place = (H / G).nan_to_num_(1.0).round_().clamp_(1, count)
        misses.append(torch.stack([(H - place * G).square().sum(), G.square().sum()]))
        parts.append(_Part(group, p, p.to(G, copy=True), G, place.long() - 1, i))
    if not parts or count == 1:
        return parts
    miss, whole = gathered(misses).sum(0)
    divides = batch.reads.decide(miss <= MISMATCH * whole, all, True if last else None)
    return parts if divides else None


def _not_zero(numbers: Sequence[float]) -> list[int]:
    return [i for i, number in enumerate(numbers) if number]


def _unscaling(batch: Batch, like: Tensor) -> Tensor | float:
    """Return the gradient of the mean loss as a multiple of ``.grad``."""
    if batch.scaling is None:
        return 1.0
    norm, raw, weight = batch.partition.ranks.average([gathered(batch.scaling)])[0].to(like)
    return (raw / norm / weight).nan_to_num(1.0, 1.0, 1.0).abs()


def _overlaps(own: _Solved, everyone: Iterable[_Solved]) -> bool:
    """Return whether another inequality depends on a parameter of this one."""
    others = {part.p for other in everyone if other is not own for part in other.parts}
    return any(part.p in others for part in own.parts)
