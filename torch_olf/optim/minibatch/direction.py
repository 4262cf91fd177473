"""Which way a step on one loss moves, from Adam's moments. ``step_size`` decides how far.

A parameter's state holds its gradients divided by ``unit``, a norm that the gradient has had.
So their squares cannot overflow, and Adam's eps follows the scale of the loss.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.distributed import shards
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.scratch import Scratch, Vector, capacity
from torch_olf.optim.reductions import added

#: Adam's, in units of the first gradient's norm.
EPS = 1e-8
#: From this share of a block, copying a tensor into one costs more than a block of its own.
_LARGE = 0.25
#: Under an estimated limit, m and v reach back at most 1/10 and 1/4 of the steps so far. Early
#: gradients are stale and large: in m they overshoot, and in v they hold later steps back.
WINDOWS = 10, 4

Tensors = list[Tensor] | tuple[Tensor, ...]


class AdamDirection:
    """Pm, with m the average of the gradients g and P = 1/√(v + eps²).

    Another direction is a subclass, named in the ``_direction`` of a subclass of ``OLFAdam``. It
    should be about as long as this one, since steps and their limit are in Adam's units.
    """

    #: Whether each entry moves by itself, so that a large parameter may be cut into rows.
    entrywise = True
    #: Whether m is Nesterov's momentum even where the user gave the limit.
    looks_ahead = False
    #: How many times Adam's estimated step it can take.
    stride = 1.0

    def of(self, p: Tensor, group: Group) -> "AdamDirection":
        """Return the direction for ``p``. Parameters with equal ones are moved together."""
        return self

    def move(self, x: Tensors, m: Tensors, P: Tensors, size: float) -> None:
        """Subtract ``size`` times the direction from each tensor of ``x``, in place."""
        torch._foreach_addcmul_(x, P, m, -size)


@dataclass(frozen=True)
class _Dealt(AdamDirection):
    """A direction that mixes entries, for parameters that are sharded alike.

    They are dealt out whole to the ranks, so that each works out the steps of its own share.
    """

    inner: AdamDirection
    layout: tuple[Any, ...]
    like: Tensor = field(compare=False)
    entrywise = False

    @property
    def looks_ahead(self) -> bool:  # type: ignore[override]
        return self.inner.looks_ahead

    def move(self, x: Tensors, m: Tensors, P: Tensors, size: float) -> None:
        own_m, own_P = (shards.dealt(parts, self.like) for parts in (m, P))
        steps = torch.zeros_like(own_m)
        if len(steps):
            self.inner.move(steps.unbind(), own_m.unbind(), own_P.unbind(), size)
        torch._foreach_add_(x, shards.undealt(steps, self.like, len(x)).unbind())


class Sums(NamedTuple):
    """What a step learns about its gradient g, with P = 1/√(v + eps²)."""

    #: gᵀPg, the slope of this batch's loss along its own gradient.
    batch_slope: float
    #: gᵀPm with the momentum of earlier batches, in which their noise cancels.
    slope: float
    #: gᵀ(x₀ − x): how much this gradient asks for more of the way travelled.
    gain: float
    #: The 1-norm of the long average of gradients.
    pull: float


class Update(NamedTuple):
    """What one step applies to every parameter."""

    direction: AdamDirection
    #: The step in Adam's units, before a group's "lr" multiplies it.
    size: float
    unit: float
    #: This gradient's weight in Adam's two averages, relative to the weights of the others.
    weight: float
    #: This gradient's share of the long average.
    pull_rate: float
    #: Whether the limit is estimated, which takes two more tensors per parameter.
    estimate: bool
    scratch: Scratch
    partition: shards.Partition
    #: The most that β₁ and β₂ may be now, in a run whose m also looks ahead. None gives plain Adam.
    betas: tuple[float, float] | None = None


class Own(NamedTuple):
    """One parameter's step."""

    #: The ratio of its limit to the model's. It is part of P, and so of the slopes.
    ratio: float
    #: Its step before that ratio: ``Update.size``, unless a constraint asks for another.
    size: float


class _Piece(NamedTuple):
    """A parameter, or some of its rows, with all that belongs to them."""

    x: Tensor
    g: Tensor
    m: Tensor
    v: Tensor
    start: Tensor | None
    pull: Tensor | None
    residue: Tensor | None
    own: Own
    parameter: Tensor


def longest_betas(steps: int, *, constrained: bool) -> tuple[float, float]:
    """Return ``Update.betas`` in this step of a run. Multipliers' gains rely on steady averages."""
    past = 1.0 if constrained else 1 - 1 / steps
    return past ** WINDOWS[0], past ** WINDOWS[1]


def advance(
    moving: Mapping[Tensor, Own], states: dict[Tensor, Any], group: Group, move: Update
) -> tuple[Tensor, dict[Tensor, Tensor]]:
    """Step some parameters of one group.

    Return the two slopes of their ``Sums``, and under an estimated limit each one's other two. All
    are in units of ``move.unit``, and weighted for a mean over the ranks.
    """
    alike: dict[tuple[Any, ...], list[_Piece]] = defaultdict(list)
    each: dict[Tensor, Tensor] = {}
    slopes, is_split = [], move.partition.splits(moving)
    for p, own in moving.items():
        state, weight = states[p], move.partition.weight(p) if is_split else 1
        if not weight:
            slopes.append(nothing := leave_to_owner(p, state, group)[:2])
            each |= {p: nothing} if move.estimate else {}
            continue
        rates, direction = prepare(p, state, group, move), move.direction.of(p, group)
        piece = _piece(p, state, own)
        if is_split and shards.is_sharded(p):
            piece = _Piece._make((*map(shards.local, piece[:-2]), own, p))
            if weight > 1 and not direction.entrywise:
                direction = _Dealt(direction, shards.layout(p), p)
        alike[p.device, p.dtype, weight, rates, direction].append(piece)
    for (device, _, weight, rates, direction), pieces in alike.items():
        found: dict[Tensor, Tensor] = {}
        blocks: Iterable[list[_Piece]] = _blocks(pieces, capacity(device), direction.entrywise)
        if isinstance(direction, _Dealt):  # One for each rank, however unevenly they are cut.
            blocks = (pieces[i : i + weight] for i in range(0, len(pieces), weight))
        for block in blocks:
            sums = _advance(block, rates, group, move._replace(direction=direction), found)
            slopes.append(sums if weight == 1 else sums * weight)
        each |= found if weight == 1 else {p: sums * weight for p, sums in found.items()}
    return added(slopes), each


def leave_to_owner(p: Tensor, state: dict[str, Any], group: Group) -> Tensor:
    """Note that another rank steps this parameter, and return this rank's ``Sums``."""
    state["moved"] = state.get("moved", False) or bool(group["lr"] > 0)
    dtype = torch.promote_types(p.dtype.to_real(), torch.float32)
    return p.new_zeros(len(Sums._fields), dtype=dtype)


def prepare(p: Tensor, state: dict[str, Any], group: Group, move: Update) -> tuple[float, float]:
    """Make a parameter's state ready for a step. Return the gradient's share of m and of v."""
    if not state:
        state.update(_new_state(p, move.unit, move.estimate))
    _change_unit(state, move.unit)
    state["moved"] |= bool(group["lr"] > 0)
    (first, second), most = group["betas"], move.betas or (1.0, 1.0)
    return _rates(state, (min(first, most[0]), min(second, most[1])), move.weight)


def _advance(
    block: list[_Piece],
    rates: tuple[float, ...],
    group: Group,
    move: Update,
    each: dict[Tensor, Tensor],
) -> Tensor:
    """Step a block. Return its slopes, and add its gains and pulls to ``each``."""
    x, raw, m, v, start, pull, residue, own, owners = map(list, zip(*block, strict=True))
    narrow = residue[0] is not None
    # Half precision would round a small step away, so what it could not hold is carried along.
    exact = torch._foreach_add([t.float() for t in x], residue) if narrow else x
    (g, P, a, b), pairs = move.scratch.workspace(x)
    torch.mul(g.read(raw), 1 / move.unit, out=g.flat)

    torch.mul(g.flat, g.flat, out=P.flat)
    torch._foreach_lerp_(v, P.parts, rates[1])
    torch.add(P.read(v), EPS**2, out=P.flat).rsqrt_()
    if move.betas:
        torch._foreach_mul_(P.parts, [ratio for ratio, _ in own])
    Pg = torch.mul(P.flat, g.flat, out=a.flat)
    slopes = torch.stack([Pg.dot(g.flat), Pg.dot(b.read(m))])
    torch._foreach_lerp_(m, g.parts, rates[0])

    if move.estimate:
        torch._foreach_lerp_(pull, g.parts, move.pull_rate)
        torch.sub(a.read(start), b.read(exact), out=a.flat).mul_(g.flat)
        for p, sums in zip(owners, _travel(a, b, pull, pairs), strict=True):
            each[p] = each[p] + sums if p in each else sums
    if move.betas or move.direction.looks_ahead:
        torch._foreach_lerp_(g.parts, m, group["betas"][0])
        m = g.parts

    sizes = [size * group["lr"] for _, size in own]
    if decay := group["weight_decay"]:
        steps = (size * ratio for size, (ratio, _) in zip(sizes, own, strict=True))
        torch._foreach_mul_(exact, [1 - step * decay for step in steps])
    if differ := min(sizes) < max(sizes):
        torch._foreach_mul_(P.parts, sizes)
    move.direction.move(exact, m, P.parts, 1.0 if differ else sizes[0])
    if narrow:
        torch._foreach_copy_(x, exact)
        torch._foreach_copy_(residue, torch._foreach_sub(exact, x))
    return slopes


def _travel(gains: Vector, spare: Vector, pull: Tensors, pairs: Tensors) -> Tensors:
    """Return for each tensor the sum of its gains, and the 1-norm of its pull."""
    if gains.flat.is_cpu:
        torch.abs(spare.read(pull), out=spare.flat)
        return [pair.sum(1) for pair in pairs]
    # That would launch a kernel for each tensor. Norms can be had in one, and sums cannot.
    gains.flat.sub_(torch.clamp(gains.flat, min=0, out=spare.flat))
    norms = torch._foreach_norm([*spare.parts, *gains.parts, *pull], 1)
    positive, negative, pulls = torch.stack(norms).view(3, -1)
    return torch.stack([positive - negative, pulls], 1).unbind()


def _new_state(p: Tensor, unit: float, estimate: bool) -> dict[str, Any]:
    assert p.grad is not None
    x = real(p.detach())
    wide = torch.promote_types(x.dtype, torch.float32)
    state = {
        "moved": False,
        "unit": unit,
        "weights": (0.0, 0.0),
        "exp_avg": torch.empty_like(x, dtype=wide).copy_(real(p.grad)).div_(unit),
        "exp_avg_sq": torch.zeros_like(x, dtype=wide),
    }
    if estimate:
        state.update(start=x.clone(), pull=torch.zeros_like(x, dtype=wide))
    if x.dtype != wide:
        state["residue"] = torch.zeros_like(x)
    return state


def _change_unit(state: dict[str, Any], unit: float) -> None:
    if state["unit"] != unit:
        for name in ("exp_avg", "exp_avg_sq", "exp_avg_sq", "pull"):
            if name in state:
                state[name].mul_(state["unit"] / unit)
        state["unit"] = unit


def _rates(state: dict[str, Any], betas: tuple[float, float], weight: float) -> tuple[float, float]:
    """Return the new gradient's share of m and of v. With equal weights, Adam's debiased ones."""
    first = betas[0] * state["weights"][0] + weight
    second = betas[1] * state["weights"][1] + weight**2
    state["weights"] = (first, second)
    return weight / first, weight**2 / second


def real(tensor: Tensor) -> Tensor:
    """Return a complex tensor as pairs, which is how its state is kept."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _piece(p: Tensor, state: dict[str, Any], own: Own) -> _Piece:
    assert p.grad is not None
    kept = state.get("start"), state.get("pull"), state.get("residue")
    return _Piece(real(p), real(p.grad), state["exp_avg"], state["exp_avg_sq"], *kept, own, p)


def _blocks(pieces: list[_Piece], entries: int, may_cut: bool) -> Iterator[list[_Piece]]:
    """Yield lists of at most so many entries. A large tensor is alone, and needs no copying."""
    block: list[_Piece] = []
    held = 0
    for piece in pieces:
        size = piece.x.numel()
        if size > entries and may_cut:
            yield from ([rows] for rows in _cut(piece, entries))
        elif size > _LARGE * entries:
            yield [piece]
        else:
            if held + size > entries:
                yield block
                block, held = [], 0
            block.append(piece)
            held += size
    if block:
        yield block


def _cut(piece: _Piece, entries: int) -> list[_Piece]:
    """Cut along the first dimension, which gives views in any memory layout."""
    rows = max(len(piece.x) * entries // piece.x.numel(), 1)
    count = math.ceil(len(piece.x) / rows)
    columns = [[None] * count if t is None else t.tensor_split(count) for t in piece[:-2]]
    return [_Piece._make((*row, piece.own, piece.parameter)) for row in zip(*columns, strict=True)]
