"""What the trust-region loop needs to know of a Lyapunov function: values and derivatives."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear.jacobian import LinearMap
from torch_olf.linear.krylov import Operator
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.constraints import ScaledConstraints
from torch_olf.optim.stepper.state import StepperState


class ComposedMap(NamedTuple):
    """A ``LinearMap`` made of three functions."""

    jvp: Operator
    vjp: Operator
    dense: Callable[[], Tensor]


@dataclass(eq=False)
class MeritPoint:
    """A state, measured.

    Attributes:
        merit: What the steps lower; inf where the closure is not finite.
        V: What the law governs. It is the merit, except below a floor and under penalties.
        vector: S if the merit is ½|S|², and otherwise the merit's gradient.
        jacobian: The derivative of ``vector`` in z, once it has been asked for.
    """

    z: Tensor
    V: float
    merit: float
    vector: Tensor
    call: Call
    jacobian: LinearMap | None = None

    def __post_init__(self) -> None:
        total = self.merit + sum(self.call.losses.values())
        if not (math.isfinite(total) and math.isfinite(self.vector.abs().max())):
            self.V = self.merit = math.inf


class Merit(abc.ABC):
    """A Lyapunov function of the closure, and the merit function that lowers it, for one step.

    Attributes:
        box: The bounds of z, or None.
    """

    #: Whether the merit is ½|S|².
    squares: bool
    #: What V is, for messages and checkpoints.
    name: str
    #: The loss at which V is 0, if V is a loss, and the loss that counts as 1.
    floor: float | None = None
    unit = 1.0

    def __init__(
        self, closure: Closure, state: StepperState, constraints: ScaledConstraints
    ) -> None:
        self.closure, self.state, self.constraints = closure, state, constraints
        self.box = closure.variables.box
        self.size = closure.variables.size

    @abc.abstractmethod
    def start(self, call: Call) -> MeritPoint:
        """Return the state at the step's first call."""

    def evaluate(self, z: Tensor) -> MeritPoint:
        """Measure the nearest state within the bounds."""
        z = z if self.box is None else z.clamp(*self.box)
        return self._measure(self.closure.run(z[: self.size]), z[self.size :])

    def jacobian(self, point: MeritPoint) -> LinearMap:
        """Return the linearisation at ``point``."""
        if point.jacobian is None:
            point.jacobian = self._linearise(point)
        return point.jacobian

    def gradient(self, point: MeritPoint) -> Tensor:
        """Return the gradient of the merit."""
        return self.jacobian(point).vjp(point.vector) if self.squares else point.vector

    def rounded_value(self, point: MeritPoint) -> float:
        """Return the size of the number whose rounding shows in V."""
        return point.V

    def revise(self, point: MeritPoint, gain: float) -> MeritPoint:
        """Return ``point``, or the same state under a new merit if this one is used up."""
        return point

    @abc.abstractmethod
    def remember(self, point: MeritPoint) -> None:
        """Write the multipliers at ``point`` to the state."""

    @abc.abstractmethod
    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint: ...

    @abc.abstractmethod
    def _linearise(self, point: MeritPoint) -> LinearMap: ...


def joined(x: Tensor, multipliers: Tensor) -> Tensor:
    """Return the state (x, λ, μ)."""
    return torch.cat([x, multipliers]) if len(multipliers) else x
