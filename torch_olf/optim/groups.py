"""The options of a parameter group that both optimizers take: its role, bounds and set."""

import functools
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_olf.devices import moved
from torch_olf.optim.distributed import shards
from torch_olf.problems.bounds import as_sides
from torch_olf.problems.sets import Box, ConvexSet
from torch_olf.problems.structure import Layout

Group = dict[str, Any]

DEFAULTS: Group = {"maximize": False, "follows": False, "player": None, "bounds": None, "set": None}

#: Options of torch's Adam, each with the values that ask for nothing else than is done anyway,
#: and what to do instead.
_ADAMS: dict[str, tuple[tuple[object, ...], str]] = {
    "eps": ((1e-8,), "Remove it: the safeguard follows the scale of the gradient by itself"),
    "amsgrad": ((False,), "Remove it: the law and the limit keep the step from growing"),
    "decoupled_weight_decay": ((True,), "For an L2 penalty, add it to the loss"),
    "weight_decay": ((0,), "Add a penalty to the loss instead"),
    "betas": ((), "Remove it"),
    "foreach": ((None,), "Remove it: the kernels are chosen for you"),
    "fused": ((None, False), "Remove it: the kernels are chosen for you"),
    "capturable": ((False,), "A step reads the device, so keep it outside the CUDA graph"),
    "differentiable": ((False,), "To differentiate through a solution, use olf.solve"),
}


def refuse_idle_options(group: Group, known: Container[str], optimizer: str) -> None:
    """Raise if a new group has an option of Adam's that is not ``known`` and would do nothing."""
    for name, (harmless, remedy) in _ADAMS.items():
        if name in group and name not in known and group[name] not in harmless:
            raise ValueError(
                f'A parameter group has "{name}": {group[name]!r}, an option of Adam\'s that would '
                f"have no effect in {optimizer}. {remedy}."
            )


def check_group(group: Group) -> None:
    """Raise if a group's options make no sense, and put its bounds in a plain form."""
    for name in ("maximize", "follows"):
        if not isinstance(group[name], bool):
            raise TypeError(f'"{name}" got {group[name]!r}. It needs True or False.')
    if group["follows"] and not group["maximize"]:
        raise ValueError(
            '"follows" marks the inner maximiser of a min-max, and this group minimises. '
            'Add "maximize": True to it, and give the loss that the leader minimises.'
        )
    if not isinstance(group["player"], str | None):
        raise TypeError(
            f'"player" got {group["player"]!r}. It needs a string: '
            "the player's key in the dict of losses."
        )
    if group["bounds"] is not None:
        group["bounds"] = _checked_bounds(group["bounds"], group["params"])
    check_set(group)


def check_set(group: Group) -> None:
    """Raise unless the group's set fits its parameters, and has a point within its bounds."""
    if not isinstance(group["set"], ConvexSet | None):
        raise TypeError(f'"set" got {group["set"]!r}. It needs an olf.Ball or an olf.Simplex.')
    if group["set"] is not None:
        for parameter in group["params"]:
            like = _unsharded_like(parameter)
            group["set"].check(like, box(group, like))


def _unsharded_like(p: Tensor) -> Tensor:
    return shards.local(p).new_zeros(()).expand(p.shape) if shards.is_sharded(p) else p


def with_plain_rates(groups: list[Group]) -> list[Group]:
    """Return the groups, or copies in which an "lr" that is a tensor has its present value."""
    if not any(isinstance(group["lr"], Tensor) for group in groups):
        return groups
    return [{**group, "lr": float(group["lr"])} for group in groups]


def parameters(groups: Sequence[Group]) -> Iterator[Tensor]:
    return (p for group in groups for p in group["params"])


def trained(groups: Sequence[Group]) -> list[Tensor]:
    """Return the parameters that are not frozen."""
    return [p for p in parameters(groups) if p.requires_grad]


def is_game(groups: Sequence[Group]) -> bool:
    """Return whether any group is an adversary or names its player."""
    return any(group["maximize"] or group["player"] is not None for group in groups)


def precision_of(groups: Sequence[Group]) -> Tensor:
    """Return an empty tensor with the device and the real dtype of what all parameters share."""
    held = [p for p in trained(groups) if p.numel()] or list(parameters(groups))
    dtype = functools.reduce(torch.promote_types, {p.dtype for p in held}, torch.float32)
    return torch.empty(0, dtype=dtype.to_real(), device=held[0].device if held else None)


def check_players(
    groups: Sequence[Group], names: Sequence[str | None], *, may_rest: bool = False
) -> None:
    """Raise unless the losses called ``names`` are the players', or those of some who may rest."""
    players = list(dict.fromkeys(group["player"] for group in groups))
    if set(players) == set(names):
        return
    if may_rest and None not in players and set(names) < set(players):
        return
    got = "one loss" if list(names) == [None] else f"losses for {list(names)}"
    raise ValueError(
        f"observe got {got}, and the parameter groups name the players {players}. "
        'Give every group a "player" and pass a dict with one loss for each, or do neither.'
    )


def project(groups: Sequence[Group], inside: Container[Tensor] = frozenset()) -> None:
    """Move every trained parameter to the nearest point within its group's bounds and set.

    Those that are known to be ``inside`` their set are left alone.
    """
    for group in groups:
        if group["set"] is not None:
            for p in trained([group]):
                if p not in inside:
                    x = shards.whole(p)
                    shards.local(p).copy_(shards.part(group["set"].project(x, box(group, x)), p))
        elif group["bounds"] is not None:
            for p in trained([group]):
                shards.local(p).clamp_(*limits(group, p))


def blocked(group: Group, p: Tensor, gradient: Tensor) -> Tensor:
    """Return where ``p`` is at a bound that its gradient pushes it against, in this shard."""
    lower, upper = limits(group, p)
    p, gradient = shards.local(p), shards.local(gradient)
    falls, rises = gradient > 0, gradient < 0
    if group["maximize"]:
        falls, rises = rises, falls
    return (falls & (p <= lower)) | (rises & (p >= upper))


@contextmanager
def free_gradients(groups: Sequence[Group]) -> Iterator[None]:
    """Hide the blocked entries of each ``.grad``, which say nothing about the step to take.

    In a set, the sign of one entry does not tell whether it is blocked. Its gradient stays whole.
    """
    hidden = [
        (group, p, p.grad)
        for group in groups
        if group["bounds"] is not None and group["set"] is None
        for p in group["params"]
        if p.grad is not None and not p.grad.is_sparse
    ]
    try:
        for group, p, gradient in hidden:
            # A product, so that a gradient which is not finite stays so.
            p.grad = shards.assembled(shards.local(gradient) * ~blocked(group, p, gradient), p)
        yield
    finally:
        for _, p, gradient in hidden:
            p.grad = gradient


def limits(group: Group, p: Tensor) -> tuple[Tensor, Tensor]:
    """Return the group's lower and upper bound as tensors that fit this shard of ``p``."""
    lower, upper = group["bounds"]
    return _side(lower, -torch.inf, p), _side(upper, torch.inf, p)


def box(group: Group, p: Tensor) -> Box | None:
    """Return the group's ``limits``, if it has bounds."""
    return None if group["bounds"] is None else limits(group, p)


def _side(bound: float | Tensor | None, absent: float, p: Tensor) -> Tensor:
    own = shards.local(p)
    if isinstance(bound, Tensor):
        bound = bound.to(own)
        return shards.part(bound.expand(p.shape), p) if own is not p and bound.ndim else bound
    return own.new_full((), absent if bound is None else bound)


def _checked_bounds(bounds: Any, parameters: Sequence[Tensor]) -> tuple[Any, Any]:
    # SciPy's spellings count the entries of one parameter, and then broadcast like any side.
    layout = Layout(_unsharded_like(parameters[0]) if parameters else torch.empty(0))
    try:
        sides = as_sides(bounds, '"bounds"', layout)
    except ValueError as error:
        raise TypeError(*error.args) from None  # As for a group's other options of a wrong form.
    lower, upper = (_checked_side(side, parameters) for side in sides)
    low, high = _on_host(lower, -torch.inf), _on_host(upper, torch.inf)
    if not ((low <= high) & (low < torch.inf) & (high > -torch.inf)).all():
        raise ValueError(
            f'"bounds" got lower={lower} and upper={upper}. They need lower <= upper everywhere, '
            "with a finite point between them."
        )
    return lower, upper


def _on_host(side: float | Tensor | None, absent: float) -> Tensor:
    if isinstance(side, Tensor):
        return side.cpu().double()
    return torch.tensor(absent if side is None else side, dtype=torch.float64, device="cpu")


def _checked_side(side: Any, parameters: Sequence[Tensor]) -> float | Tensor | None:
    if side is None:
        return None
    if isinstance(side, Real):
        return float(side)
    if isinstance(side, list | tuple) and all(isinstance(item, Real) for item in side):
        side = torch.tensor(side, dtype=torch.float64, device="cpu")
    if not isinstance(side, Tensor) or side.is_complex():
        raise TypeError(f'"bounds" holds {side!r}. Each side is None, or a real number or array.')
    for parameter in parameters:
        sizes = zip(reversed(side.shape), reversed(parameter.shape), strict=False)
        if side.ndim > parameter.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f'"bounds" has shape {tuple(side.shape)}, which does not broadcast to a parameter '
                f"of shape {tuple(parameter.shape)}. Give that parameter a group of its own."
            )
    # From the CPU, it would be uploaded in every step.
    devices = {parameter.device for parameter in parameters}
    is_due = side.is_cpu and len(devices) == 1 and not parameters[0].is_meta
    return (moved(side.detach(), *devices) if is_due else side.detach()).clone()
