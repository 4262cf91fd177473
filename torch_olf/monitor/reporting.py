"""What the monitors share: how a batch becomes one number, or a few words."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


def is_batch(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() != 1


def over_rows(value: Any, reduce: Callable[[Tensor], Tensor]) -> float:
    """Return a number as a float, and a batch reduced over its finite rows (NaN if none is)."""
    if not isinstance(value, Tensor):
        return float(value)
    if value.numel() == 1:
        return float(value.item())
    rows = value.detach() if value.is_floating_point() else value.float()
    # Selecting the finite rows costs several times as much as the reduction.
    if len(rows) and math.isfinite(result := reduce(rows).item()):
        return result
    rows = rows[rows.isfinite()]
    return reduce(rows).item() if len(rows) else math.nan


def worst(value: Any) -> float:
    """Return a number as a float, and of a batch the finite row of the largest magnitude."""
    return over_rows(value, lambda rows: rows.take(rows.abs().argmax()))


def brief(value: Any) -> str:
    """Return a number, a batch or a container of them as short text."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(brief, value)) + ")"
    if isinstance(value, Tensor):
        if not is_batch(value):
            return brief(value.item())
        if value.dtype == torch.bool:
            return f"{int(value.sum())} of {value.numel()}"
        return f"{over_rows(value, torch.min):.4g} to {over_rows(value, torch.max):.4g}"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
