"""The options of a parameter group that both optimizers take: its role and its bounds."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.distributed import refuse_sharded

Group = dict[str, Any]

DEFAULTS: Group = {"maximize": False, "player": None, "bounds": None}


def check_group(group: Group) -> None:
    """Raise if a group's role or bounds make no sense, and put its bounds in a plain form."""
    if not isinstance(group["maximize"], bool):
        raise TypeError(f'"maximize" got {group["maximize"]!r}. It needs True or False.')
    if not isinstance(group["player"], str | None):
        raise TypeError(
            f'"player" got {group["player"]!r}. It needs a string: '
            "the player's key in the dict of losses."
        )
    for parameter in group["params"]:
        refuse_sharded(parameter)
    if group["bounds"] is not None:
        group["bounds"] = _checked_bounds(group["bounds"], group["params"])


def is_game(groups: Sequence[Group]) -> bool:
    """Return whether any group is an adversary or names its player."""
    return any(group["maximize"] or group["player"] is not None for group in groups)


def precision_of(groups: Sequence[Group]) -> Tensor:
    """Return an empty tensor with the device and the real dtype of what all parameters share."""
    held = [p for group in groups for p in group["params"]]
    held = [p for p in held if p.requires_grad and p.numel()] or held
    dtype = functools.reduce(torch.promote_types, {p.dtype for p in held}, torch.float32)
    return torch.empty(0, dtype=dtype.to_real(), device=held[0].device if held else None)


def check_players(groups: Sequence[Group], names: Sequence[str | None]) -> None:
    """Raise unless the losses called ``names`` are those of the groups' players."""
    players = list(dict.fromkeys(group["player"] for group in groups))
    if set(players) == set(names):
        return
    got = "one loss" if list(names) == [None] else f"losses for {list(names)}"
    raise ValueError(
        f"observe got {got}, and the parameter groups name the players {players}. "
        'Give every group a "player" and pass a dict with one loss for each, or do neither.'
    )


def _checked_bounds(bounds: Any, parameters: Sequence[Tensor]) -> tuple[Any, Any]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f'"bounds" got {bounds!r}. It needs a pair (lower, upper).')
    lower, upper = (_checked_side(side, parameters) for side in bounds)
    low = torch.as_tensor(-torch.inf if lower is None else lower, dtype=torch.float64, device="cpu")
    high = torch.as_tensor(torch.inf if upper is None else upper, dtype=torch.float64, device="cpu")
    if not ((low <= high) & (low < torch.inf) & (high > -torch.inf)).all():
        raise ValueError(
            f'"bounds" got lower={lower} and upper={upper}. They need lower <= upper everywhere, '
            "with a finite point between them."
        )
    return lower, upper


def _checked_side(side: Any, parameters: Sequence[Tensor]) -> float | Tensor | None:
    if side is None:
        return None
    if isinstance(side, Real):
        return float(side)
    if not isinstance(side, Tensor):
        raise TypeError(f'"bounds" holds {side!r}. Each side is None, a number or a tensor.')
    for parameter in parameters:
        sizes = zip(reversed(side.shape), reversed(parameter.shape), strict=False)
        if side.ndim > parameter.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f'"bounds" has shape {tuple(side.shape)}, which does not broadcast to a parameter '
                f"of shape {tuple(parameter.shape)}. Give that parameter a group of its own."
            )
    return side.detach().clone()
