"""What both optimizers tell their user about the constraints."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.observation import KINDS, Key, Name, T
from torch_olf.results import BLOCKS, Multipliers, labels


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
    for label, (kind, name) in zip(_labels(tuple(norms)), norms, strict=True):
        violation, residual, multipliers[label], *_ = norms[kind, name]
        residuals[kind] = math.hypot(residuals.get(kind, 0.0), residual)
        if name is not None:
            residuals[label] = violation
    return residuals, multipliers


def with_residuals(blocks: Mapping[str, float], norms: Mapping[Name, float]) -> dict[str, float]:
    """Add the norm of all observed residuals, and of each under its name, if that is still free."""
    found = {**blocks, "residual": math.hypot(*norms.values())}
    if "residual" in blocks:  # A constraint has that name.
        found = {**blocks, "residual/all": found["residual"]}
    for name, norm in norms.items():
        if name is not None:
            found[f"residual/{name}" if str(name) in {*found, *BLOCKS} else str(name)] = norm
    return found


def labelled(values: Mapping[Key, T]) -> dict[str, T]:
    """Return the values under the constraints' names in a snapshot. A bare one has its kind's."""
    return dict(zip(_labels(tuple(values)), values.values(), strict=True))


@functools.lru_cache(maxsize=8)  # Each step asks for the same ones.
def _labels(keys: tuple[Key, ...]) -> tuple[str, ...]:
    named: Any = ([n for k, n in keys if k == kind and n is not None] for kind in KINDS)
    names: Mapping[Any, str] = labels(*named)
    return tuple(key[0] if key[1] is None else names[key] for key in keys)


def multipliers(values: Mapping[Key, Tensor]) -> Multipliers:
    """Return copies of the multipliers, under the names that ``observe`` was given."""
    found: dict[str, Any] = {}
    for (kind, name), value in values.items():
        found.setdefault(kind, {})[name] = value.clone()
    return Multipliers(**{k: v[None] if list(v) == [None] else v for k, v in found.items()})
