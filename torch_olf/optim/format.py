"""Format 1 of saved state: every entry, what it must be, and the attribute that it fills.

The keys here never change. An attribute that is renamed keeps its key through ``renamed``, and a
new entry is ``optional``. Whatever an earlier release would misread needs a new ``FORMAT``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.monitor.snapshot import Snapshot
from torch_olf.optim.minibatch import descent, step, step_size
from torch_olf.optim.minibatch.game.rule import Play
from torch_olf.optim.minibatch.game.step_size import PlayerState
from torch_olf.optim.minibatch.multipliers import constraint, controller, gains, multiplier
from torch_olf.optim.observation import KINDS
from torch_olf.optim.schema import (
    COUNT,
    FLAG,
    NUMBER,
    POSITIVE,
    SIZE,
    TEXT,
    UNBOUNDED,
    Kind,
    Place,
    Record,
    instance,
    maybe,
    row,
    several,
    table,
    tensor,
)
from torch_olf.optim.stepper import state as stepper

FORMAT = 1

_KIND = instance(str, '"ineq" or "eq"', KINDS.__contains__)
_CONSTRAINT = row(_KIND, instance(str | int | None, "a name"))
_STEP = instance(int, "a step, or -1 for none", lambda n: n >= -1)
_each = dict.fromkeys


def _length(name: str) -> Kind:
    def read(value: Any, place: Place) -> int:
        place.shapes[name] = (COUNT(value, place),)
        return value

    return read


def _shape(value: Any, place: Place) -> list[int]:
    shape = several(COUNT)(value, place)
    place.shapes["entries"] = (torch.Size(shape).numel(),)
    return shape


def _visits(value: Any, place: Place) -> Tensor | int:
    return (tensor("entries", dtype=torch.long) if torch.is_tensor(value) else _STEP)(value, place)


def _per_constraint(value: Any, place: Place) -> dict[Any, Tensor]:
    """Read a tensor for each constraint, in the shape that the first such table gives it."""
    found = table(_CONSTRAINT, lambda item, _: item)(value, place)
    for key, item in found.items():
        place.shapes.setdefault(repr(key), tuple(getattr(item, "shape", ())))
    return {key: tensor(repr(key))(item, place.at(key)) for key, item in found.items()}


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
            {"multipliers": _per_constraint, "scales": _per_constraint, "scale": maybe(POSITIVE)},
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
                "size": _length("state"),
                "basis": maybe(Record(dict, _BASIS)),
                "free": maybe(tensor("state", dtype=torch.bool)),
                "earlier": several(tensor("state")),
            },
        ),
        "termination": Record(
            stepper.TerminationState,
            {
                "typical": POSITIVE,
                "start": row(_length("x"), tensor("x")),
                "noise": row(SIZE, UNBOUNDED),
                "behind": FLAG,
                "below": FLAG,
            },
            optional=["typical", "start", "noise", "below"],
        ),
    },
)

# V and the objective are NaN after a step that observed no loss.
_SHOWN = instance(int | float, "a finite number", lambda x: not math.isinf(x))
_SNAPSHOT = Record(
    Snapshot,
    {
        "step": COUNT,
        "t": SIZE,
        "V": _SHOWN,
        "plan": SIZE,
        "on_schedule": FLAG,
        "residuals": table(TEXT, NUMBER),
        "objective": lambda v, at: (table(TEXT, NUMBER) if isinstance(v, dict) else _SHOWN)(v, at),
        "multipliers": table(TEXT, NUMBER),
    },
)

_LIMIT = {
    **_each(["estimate", "warming"], FLAG),
    **_each(["scale", "overtime"], POSITIVE),
    **_each(["gain", "weight", "rate"], NUMBER),
    "missed": COUNT,
}
_TRACKER = {
    **_each(["V", "slope", "batch_slope"], NUMBER),
    **_each(["rate", "variance"], SIZE),
    **_each(["losses", "slopes"], COUNT),
    "gap": maybe(POSITIVE),
    "release": maybe(COUNT),
}
_DESCENT: dict[str, Kind] = {
    "limit": Record(step_size.StepLimit, _LIMIT),
    "tracker": Record(step_size.LossTracker, _TRACKER),
    "sums": maybe(tensor("sums")),
    **_each(["unit", "slope_factor"], POSITIVE),
}
_PLAYER = {"radius": POSITIVE, **_each(["unit", "gradient", "change", "offset", "circling"], SIZE)}
_GAME = {
    "estimate": FLAG,
    **_each(["signal", "noise", "played"], NUMBER),
    "players": table(TEXT, Record(PlayerState, _PLAYER)),
}
_MULTIPLIER = {
    "kind": _KIND,
    "shape": _shape,
    "visited": _visits,
    **_each(["value", "first", "excess", "forecast", "average"], tensor("entries")),
}
_GAINS = {
    "probed": several(_STEP, "parts"),
    "slopes": several(maybe(row(*[POSITIVE] * 4, build=lambda *sums: list(sums))), "parts"),
    "response": tensor("parts", finite=False),
    **_each(["norm", "noisy", "size", "noise", "gain"], tensor("parts")),
}
_STALL = Record(constraint.Stall, {"step": COUNT, "violation": SIZE, "multiplier": SIZE})
_HISTORY = {"stall": maybe(_STALL), **_each(["scale", "variance", "level"], SIZE)}
_ONE_CONSTRAINT = Record(
    constraint.Constraint,
    {
        "multiplier": Record(multiplier.Multiplier, _MULTIPLIER),
        "gains": Record(gains.Gains, _GAINS),
        "record": Record(constraint.ConstraintHistory, _HISTORY, optional=["level"]),
        "standing": row(SIZE, SIZE, NUMBER, SIZE, FLAG, FLAG, build=constraint.ConstraintState),
    },
    renamed={"history": "record", "state": "standing"},
)
_CONSTRAINTS: dict[str, Kind] = {
    "each": table(_CONSTRAINT, _ONE_CONSTRAINT),
    "objective": Record(controller.ObjectivePull, {"probed": _STEP, "pull": SIZE, "peak": SIZE}),
    **_each(["step", "first", "allowance", "rate"], SIZE),
    "bound": FLAG,
}
_MINIBATCH = Record(
    step.MinibatchState,
    {
        "descent": Record(descent.Descent, _DESCENT),
        "game": Record(Play, _GAME),
        "constraints": Record(controller.Controller, _CONSTRAINTS),
    },
)

#: By optimizer, what it keeps beside each parameter's state, and its groups' own options.
MEMORY = {"OLF": _STEPPER, "OLFAdam": _MINIBATCH}
OPTIONS = {
    "OLF": {},
    "OLFAdam": {
        "lr": NUMBER,
        "weight_decay": NUMBER,
        "betas": row(*[instance(int | float, "in [0, 1)", lambda b: 0 <= b < 1)] * 2),
    },
}
#: The shapes whose names are known before anything is read.
SHAPES = {"sums": (4,)}


def parameter_state(memory: Any, game: bool) -> Record:
    """Return the record of one parameter's state, whose tensors have the shape "parameter"."""
    alike, squares = tensor("parameter"), tensor("parameter", signed=False)
    if not isinstance(memory, step.MinibatchState):
        return Record(dict, {})
    if game:
        tensors = _each(["origin", "anchor", "gradient", "drift", "rounding"], alike)
        return Record(dict, {"mass": SIZE, "power": squares, **tensors}, optional=["rounding"])
    entries = {"moved": FLAG, "unit": POSITIVE, "weights": row(SIZE, SIZE), "exp_avg_sq": squares}
    names = ["exp_avg", "residue", *["start", "pull"] * memory.descent.limit.estimate]
    return Record(dict, entries | _each(names, alike), optional=["residue"])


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
    #: All else that was saved, so that an entry is missed even where a run may not have it.
    contents: list[str] | None = None


RUN = Record(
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
        "contents": several(TEXT),
    },
    optional=["contents"],
)
