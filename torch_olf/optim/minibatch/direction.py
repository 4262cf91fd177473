"""Which way a step on one loss moves, from Adam's moments. ``step_size`` decides how far.

A parameter's state holds its gradients divided by ``unit``, a norm that the gradient has had.
So their squares cannot overflow, and Adam's eps follows the scale of the loss.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.scratch import Scratch, capacity
from torch_olf.optim.reductions import added

#: Adam's, in units of the first gradient's norm.
EPS = 1e-8
#: From this share of a block, copying a tensor into one costs more than a block of its own.
_LARGE = 0.25

Tensors = list[Tensor] | tuple[Tensor, ...]


class AdamDirection:
    """Pm, with m the average of the gradients g and P = 1/√(v + eps²).

    Another direction is a subclass, named in the ``_direction`` of a subclass of ``OLFAdam``. It
    should be about as long as this one, since steps and their limit are in Adam's units.
    """

    #: Whether each entry moves by itself, so that a large parameter may be cut into rows.
    entrywise = True

    def of(self, p: Tensor, group: Group) -> "AdamDirection":
        """Return the direction for ``p``. Parameters with equal ones are moved together."""
        return self

    def move(
        self, x: Tensors, g: Tensors, m: Tensors, P: Tensors, size: float, group: Group
    ) -> None:
        """Subtract ``size`` times the direction from each tensor of ``x``, in place."""
        torch._foreach_addcmul_(x, P, m, -size)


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


class _Piece(NamedTuple):
    """A parameter, or some of its rows, with all that belongs to them."""

    x: Tensor
    g: Tensor
    m: Tensor
    v: Tensor
    start: Tensor | None
    pull: Tensor | None
    residue: Tensor | None


def advance(moving: list[Tensor], states: dict[Tensor, Any], group: Group, move: Update) -> Tensor:
    """Step some parameters of one group. Return their ``Sums``, in units of ``move.unit``."""
    alike: dict[tuple[Any, ...], list[_Piece]] = defaultdict(list)
    for p in moving:
        state = states[p]
        rates = prepare(p, state, group, move)
        alike[p.device, p.dtype, rates, move.direction.of(p, group)].append(_piece(p, state))
    sums = [
        _advance(block, rates, group, move._replace(direction=direction))
        for (device, _, rates, direction), pieces in alike.items()
        for block in _blocks(pieces, capacity(device), direction.entrywise)
    ]
    return added(sums)


def prepare(p: Tensor, state: dict[str, Any], group: Group, move: Update) -> tuple[float, float]:
    """Make a parameter's state ready for a step. Return the gradient's share of m and of v."""
    if not state:
        state.update(_new_state(p, move.unit, move.estimate))
    _change_unit(state, move.unit)
    state["moved"] |= bool(group["lr"] > 0)
    return _rates(state, group["betas"], move.weight)


def _advance(block: list[_Piece], rates: tuple[float, ...], group: Group, move: Update) -> Tensor:
    x, raw, m, v, start, pull, residue = map(list, zip(*block, strict=True))
    narrow = residue[0] is not None
    # Half precision would round a small step away, so what it could not hold is carried along.
    exact = torch._foreach_add([t.float() for t in x], residue) if narrow else x
    g, P, a, b = move.scratch.vectors(4, x)
    torch.mul(g.read(raw), 1 / move.unit, out=g.flat)

    torch.mul(g.flat, g.flat, out=P.flat)
    torch._foreach_lerp_(v, P.parts, rates[1])
    torch.add(P.read(v), EPS**2, out=P.flat).rsqrt_()
    Pg = torch.mul(P.flat, g.flat, out=a.flat)
    sums = [Pg.dot(g.flat), Pg.dot(b.read(m))]
    torch._foreach_lerp_(m, g.parts, rates[0])

    if start[0] is None:
        sums += [torch.zeros_like(sums[0])] * 2
    else:
        torch._foreach_lerp_(pull, g.parts, move.pull_rate)
        sums.append(torch.sub(a.read(start), b.read(exact), out=a.flat).dot(g.flat))
        sums.append(torch.abs(a.read(pull), out=a.flat).sum())

    size = move.size * group["lr"]
    if group["weight_decay"]:
        # As a tensor, since a CPU would otherwise make one of the number for each parameter.
        torch._foreach_mul_(exact, g.flat.new_full((), 1 - size * group["weight_decay"]))
    move.direction.move(exact, g.parts, m, P.parts, size, group)
    if narrow:
        torch._foreach_copy_(x, exact)
        torch._foreach_copy_(residue, torch._foreach_sub(exact, x))
    return torch.stack(sums)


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


def _piece(p: Tensor, state: dict[str, Any]) -> _Piece:
    assert p.grad is not None
    own = state.get("start"), state.get("pull"), state.get("residue")
    return _Piece(real(p), real(p.grad), state["exp_avg"], state["exp_avg_sq"], *own)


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
    columns = [[None] * count if t is None else t.tensor_split(count) for t in piece]
    return [_Piece(*row) for row in zip(*columns, strict=True)]
