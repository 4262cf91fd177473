"""The part of a ``state_dict`` that says whose it is, and the checks before one is loaded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.optim.groups import Group

#: The ``state_dict``'s entry for everything that does not belong to one parameter.
KEY = "olf"
#: Raised whenever a release writes what an earlier one would misread.
FORMAT = 1
_FIELDS = ("format", "optimizer", "shapes", "steps", "V0", "warned", "snapshot", "memory")


def header(optimizer: str, groups: Sequence[Group]) -> dict[str, Any]:
    """Return what identifies the writer of a checkpoint."""
    shapes = [[list(p.shape) for p in group["params"]] for group in groups]
    return {"format": FORMAT, "optimizer": optimizer, "shapes": shapes}


def check(state_dict: Mapping[str, Any], optimizer: str, groups: Sequence[Group]) -> None:
    """Raise unless ``state_dict`` was written by this kind of optimizer, for this model."""
    saved = state_dict.get(KEY)
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format"), int):
        raise ValueError(
            f"This state_dict was not written by {optimizer}: it has no {KEY!r} entry with a "
            "format version. Load the model's weights alone, and start the optimizer afresh."
        )
    if saved["format"] > FORMAT:
        raise ValueError(
            f"This state_dict has format {saved['format']}, and this version of torch-olf reads "
            f"formats up to {FORMAT}. Upgrade torch-olf."
        )
    missing = [name for name in _FIELDS if name not in saved]
    missing += [name for name in ("state", "param_groups") if name not in state_dict]
    if missing:
        raise ValueError(f"This state_dict lacks {missing}. Load all that state_dict() returned.")
    if saved["optimizer"] != optimizer:
        raise ValueError(
            f"This state_dict was written by {saved['optimizer']}, and cannot resume {optimizer}. "
            "Load the model's weights alone, and start the optimizer afresh."
        )
    difference = _difference(saved["shapes"], header(optimizer, groups)["shapes"])
    if difference:
        raise ValueError(
            f"This state_dict is for another model: {difference}. "
            "Build the optimizer with the parameters and groups of the saved run."
        )


def copied(value: Any, device: torch.device | None = None) -> Any:
    """Return a copy of nested plain data. Tensors keep their dtype, and move to ``device``."""
    if isinstance(value, Tensor):
        return value.detach().to(device=device, copy=True)
    if isinstance(value, Mapping):
        return {key: copied(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(copied(item, device) for item in value)
    return value


def _difference(saved: list[list[list[int]]], own: list[list[list[int]]]) -> str | None:
    if len(saved) != len(own):
        return f"it has {len(saved)} parameter groups, and this optimizer has {len(own)}"
    for g, (theirs, ours) in enumerate(zip(saved, own, strict=True)):
        if len(theirs) != len(ours):
            return f"group {g} has {len(theirs)} parameters there, and {len(ours)} here"
        for i, (there, here) in enumerate(zip(theirs, ours, strict=True)):
            if list(there) != here:
                return (
                    f"parameter {i} of group {g} has shape {tuple(there)} there, "
                    f"and {tuple(here)} here"
                )
    return None
