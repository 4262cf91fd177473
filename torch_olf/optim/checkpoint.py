"""Format 1 of a ``state_dict``: every entry, what it must be, and the attribute that it fills.

The keys here never change. An attribute that is renamed keeps its key through ``renamed``, and a
new entry is ``optional``. Whatever an earlier release would misread needs a new ``FORMAT``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim.groups import Group, precision_of
from torch_olf.optim.observation import KINDS
from torch_olf.optim.schema import (
    COUNT,
    FLAG,
    NUMBER,
    POSITIVE,
    SIZE,
    TEXT,
    UNBOUNDED,
    Place,
    Record,
    instance,
    maybe,
    plain,
    row,
    several,
    table,
    tensor,
)
from torch_olf.optim.stepper import state as stepper

#: The ``state_dict``'s entry for everything that does not belong to one parameter.
KEY = "olf"
FORMAT = 1

_NAME = instance(str | int | None, "a name")
_KIND = instance(str, '"ineq" or "eq"', KINDS.__contains__)
_CONSTRAINT = row(_KIND, _NAME)


def _any_shape(value: Any, place: Place) -> Tensor:
    return tensor("any")(value, place._replace(shapes={"any": tuple(getattr(value, "shape", ()))}))


def _size(value: Any, place: Place) -> int:
    place.shapes["state"] = (COUNT(value, place),)
    return value


_BASIS = {
    "directions": tensor("basis", "state"),
    "images": tensor("basis", "state"),
    "matrix": tensor("basis", "basis"),
}
_STEPPER = Record(
    stepper.StepperState,
    {"V": TEXT},
    optional=["V"],
    renamed={"lyapunov": "V"},
    parts={
        "dual": Record(
            stepper.DualState,
            {
                "multipliers": table(_CONSTRAINT, _any_shape),
                "scales": table(_CONSTRAINT, _any_shape),
                "scale": maybe(POSITIVE),
            },
        ),
        "penalty": Record(
            stepper.PenaltyState,
            {"unit": POSITIVE, "penalty": POSITIVE, "stiffness": POSITIVE, "dual_move": UNBOUNDED},
        ),
        "region": Record(
            stepper.TrustRegionState, {"radius": maybe(UNBOUNDED), "resting": maybe(NUMBER)}
        ),
        "krylov": Record(
            stepper.KrylovState,
            {
                "size": _size,
                "basis": maybe(Record(dict, _BASIS)),
                "free": maybe(tensor("state", dtype=torch.bool)),
                "earlier": several(tensor("state")),
            },
        ),
        "termination": Record(
            stepper.TerminationState,
            {"typical": POSITIVE, "noise": row(SIZE, UNBOUNDED), "behind": FLAG, "below": FLAG},
            optional=["typical", "noise", "below"],
        ),
    },
)

# A snapshot is only shown. Its numbers are NaN after a step that observed no loss.
_SHOWN = instance(int | float, "a number")
_SNAPSHOT = Record(
    Snapshot,
    {
        "step": COUNT,
        "t": SIZE,
        "V": _SHOWN,
        "plan": SIZE,
        "on_schedule": FLAG,
        "residuals": table(TEXT, _SHOWN),
        "objective": instance(int | float | dict, "a number, or one per player"),
        "multipliers": table(TEXT, _SHOWN),
    },
)
_MEMORY: dict[str, Any] = {"OLF": _STEPPER, "OLFAdam": lambda value, place: plain(value)}


@dataclass
class SavedRun:
    """All of a run that does not belong to one parameter, and what identifies its writer."""

    optimizer: str
    shapes: list[list[list[int]]]
    steps: int
    V0: float | None
    warned: list[str]
    snapshot: Snapshot | None
    memory: Any
    format: int = FORMAT


_RUN = Record(
    SavedRun,
    {
        "format": instance(int, "1", lambda n: n == 1),
        "optimizer": TEXT,
        "shapes": several(several(several(COUNT))),
        "steps": COUNT,
        "V0": maybe(SIZE),
        "warned": several(TEXT),
        "snapshot": maybe(_SNAPSHOT),
        "memory": lambda value, _: value,
    },
)


def shapes(groups: Sequence[Group]) -> list[list[list[int]]]:
    """Return the parameters' shapes, by which a checkpoint knows its model."""
    return [[list(p.shape) for p in group["params"]] for group in groups]


def read(state_dict: Mapping[str, Any], optimizer: str, groups: Sequence[Group]) -> SavedRun:
    """Return the run in ``state_dict``, if this kind of optimizer wrote it for this model."""
    saved, root = state_dict.get(KEY), Place("state_dict", precision_of(groups), {})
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
    if missing := [name for name in ("state", "param_groups") if name not in state_dict]:
        root.refuse(f"lacks {missing}")
    run: SavedRun = _RUN(saved, root.at(KEY))
    if run.optimizer != optimizer:
        raise ValueError(
            f"This state_dict was written by {run.optimizer}, and cannot resume {optimizer}. "
            "Load the model's weights alone, and start the optimizer afresh."
        )
    if difference := _difference(run.shapes, shapes(groups)):
        raise ValueError(
            f"This state_dict is for another model: {difference}. "
            "Build the optimizer with the parameters and groups of the saved run."
        )
    run.memory = read_memory(run.memory, optimizer, groups, run.warned)
    return run


def read_memory(saved: Any, optimizer: str, groups: Sequence[Group], warned: list[str]) -> Any:
    """Return the typed state of an optimizer, from a checkpoint or a pickle."""
    place = Place("state_dict", precision_of(groups), {}).at(KEY).at("memory")
    memory = _MEMORY[optimizer](saved, place)
    if optimizer == "OLF":
        memory.termination.concave = "concave" in warned
    return memory


def _difference(saved: list[list[list[int]]], own: list[list[list[int]]]) -> str | None:
    if len(saved) != len(own):
        return f"it has {len(saved)} parameter groups, and this optimizer has {len(own)}"
    for g, (theirs, ours) in enumerate(zip(saved, own, strict=True)):
        if len(theirs) != len(ours):
            return f"group {g} has {len(theirs)} parameters there, and {len(ours)} here"
        for i, (there, here) in enumerate(zip(theirs, ours, strict=True)):
            if there != here:
                return (
                    f"parameter {i} of group {g} has shape {tuple(there)} there, "
                    f"and {tuple(here)} here"
                )
    return None
