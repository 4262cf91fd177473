"""Which way a step on one loss moves, from Adam's moments. ``step_size`` decides how far.

A parameter's state holds its gradients divided by ``unit``, a norm that the gradient has had.
So their squares cannot overflow, and Adam's eps follows the scale of the loss.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.optim.groups import Group
from torch_olf.optim.reductions import gathered

#: Adam's, in units of the first gradient's norm.
EPS = 1e-8
#: Entries per pass and thread. On a CPU the tensors of a pass then stay in the cache.
_CPU_ENTRIES = 2**17
#: Elsewhere kernel launches count, and the size only bounds the temporary memory.
_DEVICE_ENTRIES = 2**24

Tensors = list[Tensor] | tuple[Tensor, ...]


class AdamDirection:
    """Pm, with m the average of the gradients g and P = 1/√(v + eps²).

    Another direction is a subclass, named in the ``_direction`` of a subclass of ``OLFAdam``. It
    should be about as long as this one, since steps and their limit are in Adam's units.
    """

    #: Whether each entry moves by itself, so that a large parameter may be cut into rows.
    entrywise = True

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
        rates = prepare(p, states[p], group, move)
        alike[p.device, p.dtype, rates] += _pieces(p, states[p], move.direction.entrywise)
    sums = [
        _advance(batch, rates, group, move)
        for (device, _, rates), pieces in alike.items()
        for batch in _batches(pieces, _entries(device))
    ]
    return gathered(sums).sum(dim=0)


def prepare(p: Tensor, state: dict[str, Any], group: Group, move: Update) -> tuple[float, float]:
    """Make a parameter's state ready for a step. Return the gradient's share of m and of v."""
    if not state:
        state.update(_new_state(p, move.unit, move.estimate))
    _change_unit(state, move.unit)
    state["moved"] |= bool(group["lr"] > 0)
    return _rates(state, group["betas"], move.weight)


def _advance(batch: list[_Piece], rates: tuple[float, ...], group: Group, move: Update) -> Tensor:
    x, raw, m, v, start, pull, residue = (list(column) for column in zip(*batch, strict=True))
    narrow = residue[0] is not None
    # Half precision would round a small step away, so what it could not hold is carried along.
    exact = torch._foreach_add([t.float() for t in x], residue) if narrow else x
    g = torch._foreach_mul([t.float() for t in raw] if narrow else raw, 1 / move.unit)

    torch._foreach_mul_(v, 1 - rates[1])
    torch._foreach_addcmul_(v, g, g, rates[1])
    P = torch._foreach_add(v, EPS**2)
    torch._foreach_rsqrt_(P)
    Pg = torch._foreach_mul(P, g)
    sums = [_dot(Pg, g), _dot(Pg, m)]
    torch._foreach_lerp_(m, g, rates[0])

    if start[0] is None:
        sums += [torch.zeros_like(sums[0])] * 2
    else:
        torch._foreach_lerp_(pull, g, move.pull_rate)
        sums.append(-_dot(g, torch._foreach_sub(exact, start)))
        sums.append(_total([t.sum() for t in torch._foreach_abs(pull)]))

    size = move.size * group["lr"]
    if group["weight_decay"]:
        torch._foreach_mul_(exact, 1 - size * group["weight_decay"])
    move.direction.move(exact, g, m, P, size, group)
    if narrow:
        torch._foreach_copy_(x, exact)
        torch._foreach_copy_(residue, torch._foreach_sub(exact, x))
    return torch.stack(sums)


def _dot(left: Any, right: Any) -> Tensor:
    return _total([torch.dot(a.ravel(), b.ravel()) for a, b in zip(left, right, strict=True)])


def _total(numbers: list[Tensor]) -> Tensor:
    return numbers[0] if len(numbers) == 1 else torch.stack(numbers).sum()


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


def _entries(device: torch.device) -> int:
    return _CPU_ENTRIES * torch.get_num_threads() if device.type == "cpu" else _DEVICE_ENTRIES


def _pieces(p: Tensor, state: dict[str, Any], entrywise: bool) -> list[_Piece]:
    """Cut a parameter along its first dimension, which gives views in any memory layout."""
    assert p.grad is not None
    own = (state.get(name) for name in ("start", "pull", "residue"))
    whole = _Piece(real(p), real(p.grad), state["exp_avg"], state["exp_avg_sq"], *own)
    count = p.numel() // _entries(p.device)
    if count < 2 or not entrywise:
        return [whole]
    count = min(count, len(p))
    columns = [[None] * count if t is None else t.tensor_split(count) for t in whole]
    return [_Piece(*row) for row in zip(*columns, strict=True)]


def _batches(pieces: list[_Piece], entries: int) -> Iterator[list[_Piece]]:
    batch, held = [], 0
    for piece in pieces:
        batch.append(piece)
        held += piece.x.numel()
        if held >= entries:
            yield batch
            batch, held = [], 0
    if batch:
        yield batch
