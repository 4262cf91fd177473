"""Reads the constraints of a checkpoint in format 1.

The multipliers, their plans and their averages carry over. The gains are checked and dropped: the
next step's probe measures them anew, while the multipliers hold.
"""

from typing import Annotated, Any

from torch import Tensor

from torch_olf.optim import schema
from torch_olf.optim.minibatch.multipliers.constraint import Constraint
from torch_olf.optim.minibatch.multipliers.controller import Controller
from torch_olf.optim.minibatch.multipliers.multiplier import PerEntry, Shape, Visits
from torch_olf.optim.minibatch.multipliers.progress import ConstraintState, Progress, Stall
from torch_olf.optim.observation import Key, Kind
from torch_olf.optim.schema import OPTIONAL, Place, Positive, Size, StepIndex, shaped, sized


def _record(**fields: Any) -> Any:
    return Annotated[dict, schema.record(**fields)]


_PER_PART = Annotated[Tensor, shaped("parts")]
_CONSTRAINT = _record(
    multiplier=_record(
        kind=Kind,
        shape=Shape,
        visited=Visits,
        **dict.fromkeys(["value", "first", "excess", "forecast", "average"], PerEntry),
    ),
    gains=_record(
        probed=Annotated[list[StepIndex], sized("parts")],
        slopes=Annotated[
            list[tuple[Positive, Positive, Positive, Positive] | None], sized("parts")
        ],
        response=Annotated[Tensor, shaped("parts", finite=False)],
        **dict.fromkeys(["norm", "noisy", "size", "noise", "gain"], _PER_PART),
    ),
    record=_record(
        scale=Size, variance=Size, stall=Stall | None, level=Annotated[Size | None, OPTIONAL]
    ),
    standing=tuple[Size, Size, float, Size, bool, bool],
)
_CONTROLLER = _record(
    each=dict[Key, _CONSTRAINT],  # type: ignore[valid-type]
    objective=_record(probed=StepIndex, pull=Size, peak=Size),
    step=Size,
    first=Size,
    allowance=Size,
    rate=Positive,
    bound=bool,
)


def upgraded(saved: Any, steps: int, place: Place) -> Any:
    """Return the plain data of a ``Controller``, after a run of so many steps."""
    old = schema.read(_CONTROLLER, saved, place._replace(shapes={}))
    each = {key: _upgraded(own, old["allowance"], old["rate"]) for key, own in old["each"].items()}
    return schema.plain(Controller(each, old["first"]))


def _upgraded(old: dict[str, Any], allowance: float, rate: float) -> Constraint:
    entries, record = old["multiplier"], old["record"]
    new = Constraint.new(entries["kind"], entries["value"].reshape(entries["shape"]), rate)
    for name in ("value", "first", "excess", "visited"):
        setattr(new.multiplier, name, entries[name])
    # Format 1 averaged the values, and not their excess over the plan.
    new.multiplier.average = entries["average"] - allowance * entries["first"]
    violation, residual, multiplier, _, behind, _ = old["standing"]
    first = float(entries["first"].cpu().double().norm())
    state = ConstraintState(violation, residual, multiplier, first, 0.0, behind, False, behind)
    level = record.get("level") or record["scale"]
    new.progress = Progress(state, record["scale"], level, record["variance"], record["stall"])
    return new
