"""What ``optim.OLF`` keeps between steps, by the part of a step that uses it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

from torch import Tensor

from torch_olf.optim.observation import Key


@dataclass
class DualState:
    """Multipliers in the user's units, and what the constraints and objectives are divided by."""

    multipliers: dict[Key, Tensor] = field(default_factory=dict)
    scales: dict[Key, Tensor] = field(default_factory=dict)
    scale: float | None = None


@dataclass
class PenaltyState:
    """The first V, the penalty in V and in the merit, and the multipliers' latest move."""

    unit: float
    penalty: float
    stiffness: float
    dual_move: float


@dataclass
class TrustRegionState:
    """The radius to go on with, or else the merit at which no step was found."""

    radius: float | None
    resting: float | None


@dataclass
class KrylovState:
    """For a state of ``size`` entries: a basis, the entries it moves, and the latest steps."""

    size: int
    basis: dict[str, Tensor] | None = None
    free: Tensor | None = None
    earlier: list[Tensor] = field(default_factory=list)


@dataclass
class TerminationState:
    """What is known of the run's rounding and of its troubles.

    Attributes:
        typical: The size of a parameter at the start, up to 1.
        start: The count and values of the parameters there, which give the judge their sizes.
        noise: A value of V, and the noise that was measured there.
        behind: Whether the latest step missed the plan.
        below: Whether the floor has proved to be no lower bound of the loss.
        concave: Whether negative curvature has been met.
    """

    typical: float | None = None
    start: tuple[int, Tensor] | None = None
    noise: tuple[float, float] | None = None
    behind: bool = False
    below: bool = False
    concave: bool = False


@dataclass
class StepperState:
    """All the parts, each None until a step needs it. ``lyapunov`` says what V is."""

    lyapunov: str | None = None
    dual: DualState = field(default_factory=DualState)
    penalty: PenaltyState | None = None
    region: TrustRegionState | None = None
    krylov: KrylovState | None = None
    termination: TerminationState = field(default_factory=TerminationState)

    def fork(self) -> StepperState:
        """Return a copy for a step to work on. It must replace values, and not change them."""
        return StepperState(*map(copy.copy, vars(self).values()))
