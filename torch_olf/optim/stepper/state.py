"""What ``optim.OLF`` keeps between steps, by the part of a step that uses it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field
from typing import Annotated, Any

import torch
from torch import Tensor

from torch_olf.optim.observation import Key, Name
from torch_olf.optim.schema import (
    INLINE,
    OPTIONAL,
    Count,
    Place,
    Positive,
    Saved,
    Size,
    Unbounded,
    record,
    shaped,
    sized,
)


def _read_owners(kind: Any, value: Any, place: Place) -> Tensor:
    """Read a table of any size. A step checks it against the closure before it trusts it."""
    fits = torch.is_tensor(value) and value.dtype == torch.long and value.ndim == 2
    place.require(fits and bool((value >= -1).all()), value, "a table of integers >= -1")
    return value.to(place.like.device, copy=True)


_PerEntry = Annotated[Tensor, shaped("constraint")]
_Mask = Annotated[Tensor, shaped("constraint", dtype=torch.bool)]
_PerSlice = Annotated[Tensor, shaped("slices")]
_Start = tuple[Annotated[int, sized("x", int)], Annotated[Tensor, shaped("x")]]
_Rows = Annotated[Tensor, shaped("basis", "state")]
_Point = Annotated[Tensor, shaped("ahead")]
_Owners = Annotated[Tensor, _read_owners]
_read_basis = record(
    directions=_Rows, images=_Rows, matrix=Annotated[Tensor, shaped("basis", "basis")]
)


@dataclass
class DualState:
    """Multipliers in the user's units, and what the constraints and objectives are divided by."""

    multipliers: dict[Key, _PerEntry] = field(default_factory=dict)
    scales: dict[Key, _PerEntry] = field(default_factory=dict)
    scale: Positive | None = None
    #: Where one player leads, the entries that bind its follower.
    follows: Annotated[dict[Key, _Mask] | None, OPTIONAL] = None
    #: One multiplier for each slice of the sets, in the units of S.
    of_sets: Annotated[_PerSlice | None, OPTIONAL] = None
    #: The parameters with each entry of an L1 ball as two halves, which may both be above zero.
    split: Annotated[Annotated[Tensor, shaped("split")] | None, OPTIONAL] = None


@dataclass
class PenaltyState:
    """The first V, the penalty in V and in the merit, and the multipliers' latest move."""

    unit: Positive
    penalty: Positive
    stiffness: Positive
    dual_move: Unbounded


@dataclass
class TrustRegionState:
    """The radius to go on with, or else the merit at which no step was found."""

    radius: Unbounded | None
    resting: float | None


@dataclass
class KrylovState:
    """For a state of ``size`` entries: a basis, the entries it moves, and the latest steps."""

    size: Annotated[int, sized("state", int)]
    basis: Annotated[dict[str, Tensor], _read_basis] | None = None
    free: Annotated[Tensor, shaped("state", dtype=torch.bool)] | None = None
    earlier: list[Annotated[Tensor, shaped("state")]] = field(default_factory=list)


@dataclass
class ResidualState:
    """The residuals' shapes, and what the steps have learnt of them."""

    shapes: dict[Name, list[Count]]
    #: The least damping that is trusted.
    damping: Size | None = None
    #: The length of the change that rounding the parameters makes in the residual.
    rounding: Unbounded = 0.0
    #: Where the last step landed, and the end of the longer step that it cut short.
    ahead: tuple[_Point, _Point] | None = None
    #: Which entry reaches which row of the batch, as ``JacobianBuilder`` found it.
    owners: _Owners | None = None


@dataclass
class TerminationMemory:
    """What is known of the run's rounding and of its troubles."""

    #: The size of a parameter at the start, up to 1.
    typical: Annotated[Positive | None, OPTIONAL] = None
    #: The count and values of the parameters there, which give the judge their sizes.
    start: Annotated[_Start | None, OPTIONAL] = None
    #: A value of V, and the noise that was measured there.
    noise: Annotated[tuple[Size, Unbounded] | None, OPTIONAL] = None
    #: Whether the latest step missed the plan.
    behind: bool = False
    #: Whether the floor has proved to be no lower bound of the loss.
    below: Annotated[bool, OPTIONAL] = False
    #: Whether negative curvature has been met.
    concave: Annotated[bool, OPTIONAL] = False
    #: The V from which the latest look ahead found nothing better.
    blind: Annotated[Size | None, OPTIONAL] = None


@dataclass
class StepperState:
    """All the parts, each None until a step needs it. ``lyapunov`` says what V is."""

    lyapunov: Annotated[str | None, Saved("V", optional=True)] = None
    dual: Annotated[DualState, INLINE] = field(default_factory=DualState)
    penalty: Annotated[PenaltyState | None, INLINE] = None
    region: Annotated[TrustRegionState | None, INLINE] = None
    krylov: Annotated[KrylovState | None, INLINE] = None
    termination: Annotated[TerminationMemory, INLINE] = field(default_factory=TerminationMemory)
    residual: Annotated[ResidualState | None, OPTIONAL] = None

    def fork(self) -> StepperState:
        """Return a copy for a step to work on. It must replace values, and not change them."""
        return StepperState(*map(copy.copy, vars(self).values()))
