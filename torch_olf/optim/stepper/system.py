"""What the landing needs to know of a Lyapunov function: its values, and its linearisation."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.linear.krylov import Operator
from torch_olf.optim.stepper.closure import Call, Closure


class Linear(NamedTuple):
    """The derivative of a point's ``vector`` in z, and the relative error of its products."""

    jvp: Operator
    vjp: Operator
    dense: Callable[[], Tensor]
    accuracy: float


@dataclass(eq=False)
class Point:
    """A state, measured.

    Attributes:
        merit: What the steps lower; inf where the closure is not finite.
        V: What the law governs. It is the merit, except below a floor and under penalties.
        vector: S if the merit is ½|S|², and otherwise the merit's gradient.
    """

    z: Tensor
    V: float
    merit: float
    vector: Tensor
    call: Call
    linear: Linear | None = None

    def __post_init__(self) -> None:
        total = self.merit + sum(self.call.losses.values())
        if not (math.isfinite(total) and math.isfinite(self.vector.abs().max())):
            self.V = self.merit = math.inf


class System(abc.ABC):
    """A Lyapunov function of the closure, for one step.

    Attributes:
        memory: What the run keeps between steps. Entries are replaced, never changed in place.
        box: The bounds of z, or None.
    """

    #: Whether the merit is ½|S|².
    squares: bool
    #: What V is, for messages and checkpoints.
    name: str

    def __init__(self, closure: Closure, memory: dict[str, Any]) -> None:
        self.closure, self.memory = closure, memory
        self.box = closure.variables.box
        self.size = closure.variables.size

    @abc.abstractmethod
    def start(self, call: Call) -> Point:
        """Return the state at the step's first call."""

    def evaluate(self, z: Tensor) -> Point:
        """Measure the nearest state within the bounds."""
        z = z if self.box is None else z.clamp(*self.box)
        return self._measure(self.closure.run(z[: self.size]), z[self.size :])

    def linear(self, point: Point) -> Linear:
        """Return the linearisation at ``point``."""
        if point.linear is None:
            point.linear = self._linearise(point)
        return point.linear

    def gradient(self, point: Point) -> Tensor:
        """Return the gradient of the merit."""
        return self.linear(point).vjp(point.vector) if self.squares else point.vector

    def magnitudes(self, point: Point) -> Tensor:
        """Return the size of each entry's rounding, in rounding units.

        An entry near zero counts as typical, because the closure adds it to larger numbers.
        """
        return point.z.abs() + self.memory["typical"]

    def revise(self, point: Point, gain: float) -> Point:
        """Return ``point``, or the same state under a new merit if this one is used up."""
        return point

    def is_below_floor(self, point: Point) -> bool:
        """Return whether a floor has proved to be no lower bound of the loss."""
        return False

    def hidden_noise(self) -> float:
        """Return the rounding in V that cancellation inside the closure may add to ``noise``."""
        return 0.0

    @abc.abstractmethod
    def noise(self, point: Point, seed: int = 0) -> float:
        """Return the V below which rounding rules. A random estimate depends on ``seed``."""

    @abc.abstractmethod
    def remember(self, point: Point) -> None:
        """Write the multipliers at ``point`` to the memory."""

    @abc.abstractmethod
    def _measure(self, call: Call, multipliers: Tensor) -> Point: ...

    @abc.abstractmethod
    def _linearise(self, point: Point) -> Linear: ...


def joined(x: Tensor, multipliers: Tensor) -> Tensor:
    """Return the state (x, λ, μ)."""
    return torch.cat([x, multipliers]) if len(multipliers) else x
