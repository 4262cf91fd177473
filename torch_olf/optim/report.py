"""What both optimizers tell their user about the constraints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.observation import KINDS, Key
from torch_olf.results import Multipliers, labels


def errors(kind: str, values: Tensor, multiplier: Tensor) -> list[Tensor]:
    """Return a constraint's violation, and its block of S: min(λ, -g) or h, up to the sign."""
    if kind == "eq":
        return [values, values]
    return [values.clamp_min(0), torch.maximum(values, -multiplier)]


def summary(
    stationarity: float, norms: Mapping[Key, Sequence[float]]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return a snapshot's residuals and multipliers, with the meanings that a result's have.

    A constraint's ``norms`` are those of its two ``errors``, and then its multiplier or their norm.
    """
    residuals, multipliers = {"stationarity": stationarity}, {}
    named: Any = ([n for k, n in norms if k == kind and n is not None] for kind in KINDS)
    names: Mapping[Any, str] = labels(*named)
    for (kind, name), (violation, residual, multiplier, *_) in norms.items():
        residuals[kind] = math.hypot(residuals.get(kind, 0.0), residual)
        multipliers[kind if name is None else names[kind, name]] = multiplier
        if name is not None:
            residuals[names[kind, name]] = violation
    return residuals, multipliers


def multipliers(values: Mapping[Key, Tensor]) -> Multipliers:
    """Return copies of the multipliers, under the names that ``observe`` was given."""
    found: dict[str, Any] = {}
    for (kind, name), value in values.items():
        found.setdefault(kind, {})[name] = value.clone()
    return Multipliers(**{k: v[None] if list(v) == [None] else v for k, v in found.items()})
