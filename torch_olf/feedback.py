"""Which way to move: the paper's three feedbacks u, each of which enforces dV/dt <= -sigma.

The flows and ``optim.OLF`` know a feedback only through the members of ``Feedback``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import torch
from torch import Tensor

from torch_olf.laws.law import check_field, check_instance

Step = TypeVar("Step", covariant=True)


class FlowPoint(Protocol):
    """What a feedback may ask of a flow at states z."""

    S: Tensor
    V: Tensor

    @property
    def scale(self) -> Tensor:
        """A constant near 1 / |S| that keeps ∇SᵀS in the range of float32. Like V, it is wide."""

    def scaled_residual(self) -> Tensor:
        """Return scale·S."""

    def scaled_gradient(self) -> Tensor:
        """Return scale·∇V."""

    def solve(self, b: Tensor) -> Tensor:
        """Return ∇S⁻¹b, and 0 where ∇S is singular."""


class StepperModel(Protocol[Step]):
    """The steps that ``optim.OLF`` can take on its model to lower V by ``drop``, if they exist."""

    def newton(self, drop: float) -> Step | None:
        """Return a part of Newton's step."""

    def proximal(self, m: float, point: Any, drop: float) -> Step | None:
        """Return the implicit Euler step along -S, where m bounds ∇S from below."""


class Feedback:
    """A feedback u = -sigma·G / effort. A new one needs only ``drift``, which returns G.

    By default the effort is ∇V·G, which makes dV/dt = -sigma.

    Attributes:
        descends: Whether G is ∇V.
        inverts: Whether the motion is along ∇S⁻¹G and not along G, which must then be S.
        leads: Whether V may run ahead of the plan, because the effort only bounds ∇V·G from
            below. Where that bound is wrong, V may fall behind or rise.
        breakdown: Why V can stop falling, as a clause. It may use ``{min_pl}``.
    """

    descends: ClassVar[bool] = False
    inverts: ClassVar[bool] = False
    leads: ClassVar[bool] = False
    breakdown: ClassVar[str] = (
        "The guarantee needs a smooth S with a gradient ∇V ≠ 0 wherever V > 0 (the "
        "Łojasiewicz or PL condition), and min_pl is {min_pl:.3g}"
    )
    #: The user's own V, or None for ½|S|².
    lyapunov: Callable[[Tensor], Tensor] | None = None

    @property
    def lags(self) -> bool:
        """Whether V falls behind the plan by design. The field is then smooth at a solution."""
        return False

    @property
    def exact(self) -> bool:
        """Whether dV/dt = -sigma, so that the plan tells the time."""
        return not (self.leads or self.lags)

    def require(self, *, constrained: bool, square: bool) -> None:
        """Raise unless the feedback suits a problem with constraints or not, and such a ∇S."""

    def drift(self, at: FlowPoint) -> Tensor:
        """Return scale·G. ``integrate`` follows dz/dτ = -G, and lets the law tell the time."""
        raise NotImplementedError

    def has_symmetric_drift(self, symmetric: bool) -> bool:
        """Return whether ∇G is known to be symmetric, given whether ∇S is."""
        return self.descends

    def step(self, at: FlowPoint) -> Tensor:
        """Return V·G / effort in the dtype of V. The field is -sigma / V times it."""
        drift = self.drift(at).to(at.V.dtype)
        return drift * _ratio(at.V * at.scale, (at.scaled_gradient() * drift).sum(-1))

    def effort(self, V: Tensor, steepness: Tensor) -> Tensor:
        """Return the effort from V and |∇V|². It is asked only where V is not ``exact``."""
        raise NotImplementedError

    def share(self, slope: float) -> float:
        """Return the share of sigma at which V falls where |∇V| = ``slope``, if it ``lags``."""
        return 1.0

    def blame(self, least: float, rtol: float) -> str | None:
        """Return why one that ``leads`` fell behind, if the least ∇V·G / 2V that it met tells."""
        return None

    def model_step(self, model: StepperModel[Step], point: Any, drop: float) -> Step | None:
        """Return the step for ``optim.OLF``. With None it takes an implicit step along -∇V."""
        return None

    def on_loss(self) -> Feedback:
        """Return the feedback that has this one's orbit when V is a loss, and not ½|S|²."""
        return self


@dataclass(frozen=True)
class HGD(Feedback):
    """Hessian-gradient dynamics: move down the slope of V, just fast enough to keep the law.

    The velocity is u = -sigma·∇V / (|∇V|² + eta). It needs only that ∇V ≠ 0 wherever V > 0, so it
    is the default feedback of ``integrate``, ``VectorField`` and ``optim.OLF``.

    Args:
        eta: With 0, dV/dt = -sigma. A positive value bounds the speed by sigma / (2·sqrt(eta)),
            and V then falls behind the plan: dV/dt = -sigma·|∇V|² / (|∇V|² + eta).
        lyapunov: Replaces V = ½|S|² by any differentiable function of the flat state that is
            non-negative, and zero exactly at the solutions.

    Raises:
        TypeError: If ``eta`` is not a number, or ``lyapunov`` is not callable.
        ValueError: If ``eta`` is negative.

    Example:
        >>> problem = olf.Minimize(lambda x: x.cosh().sum(), torch.tensor([1.0, -2.0]).double())
        >>> path = olf.integrate(problem, olf.PrescribedTime(T=1), olf.HGD(), t=[0, 0.5, 1])
        >>> torch.allclose(path.V, path.plan)
        True
    """

    eta: float = 0.0
    lyapunov: Callable[[Tensor], Tensor] | None = None
    descends = True

    def __post_init__(self) -> None:
        check_field(self, "eta", closed=True)
        if self.lyapunov is not None and not callable(self.lyapunov):
            raise TypeError(
                f"HGD got lyapunov={self.lyapunov!r}. It needs a callable of the flat state z that "
                "returns V(z) >= 0, or None for ½|S|²."
            )

    @property
    def lags(self) -> bool:
        return self.eta > 0

    def drift(self, at: FlowPoint) -> Tensor:
        return at.scaled_gradient()

    def step(self, at: FlowPoint) -> Tensor:
        slope, scale = at.scaled_gradient().to(at.V.dtype), at.scale
        return slope * _ratio(at.V * scale, slope.square().sum(-1) + self.eta * scale * scale)

    def effort(self, V: Tensor, steepness: Tensor) -> Tensor:
        return steepness + self.eta

    def share(self, slope: float) -> float:
        return (slope / math.hypot(slope, math.sqrt(self.eta))) ** 2


class _ResidualFeedback(Feedback):
    """A feedback whose G is S."""

    def drift(self, at: FlowPoint) -> Tensor:
        return at.scaled_residual()

    def has_symmetric_drift(self, symmetric: bool) -> bool:
        return symmetric


@dataclass(frozen=True)
class Newton(_ResidualFeedback):
    """Newton dynamics: move along Newton's step, just fast enough to keep the law.

    The velocity is u = -sigma / (2V)·∇S⁻¹S, so dV/dt = -sigma. It needs an invertible Jacobian ∇S.
    Prefer it where the problem is ill-conditioned or has many inequalities. It takes no arguments.

    Raises:
        ValueError: When it is used on a problem with ``kkt="exact"``, whose ∇S is not square.

    Example:
        >>> problem = olf.Minimize(lambda x: x.cosh().sum(), torch.tensor([1.0, -2.0]).double())
        >>> olf.integrate(problem, olf.FiniteTime(), olf.Newton()).result.success
        True
    """

    inverts = True
    breakdown = "Newton needs an invertible Jacobian ∇S, and it is singular or jumps here"

    def require(self, *, constrained: bool, square: bool) -> None:
        if not square:
            raise ValueError(
                'Newton inverts ∇S, which kkt="exact" makes non-square. Use "smoothed" or '
                "olf.HGD()."
            )

    def step(self, at: FlowPoint) -> Tensor:
        return at.solve(at.S / 2).to(at.V.dtype)

    def model_step(self, model: StepperModel[Step], point: Any, drop: float) -> Step | None:
        return model.newton(drop)


@dataclass(frozen=True)
class Gradient(_ResidualFeedback):
    """Gradient dynamics: move against the gradient, at least fast enough to keep the law.

    The velocity is u = -sigma / (2mV)·S, so dV/dt <= -sigma, and V may run ahead of its plan.

    Args:
        m: A lower bound on the eigenvalues of the symmetric part of ∇S: for a minimisation, the
            objective's strong convexity.

    Raises:
        ValueError: If ``m`` is not above 0, or when it is used with constraints or bounds.

    Example:
        >>> problem = olf.Minimize(lambda x: x.cosh().sum(), torch.tensor([1.0, -2.0]).double())
        >>> path = olf.integrate(problem, olf.Exponential(), olf.Gradient(m=1.0), t=[0, 1])
        >>> bool(path.V[1] < path.plan[1])
        True
    """

    m: float
    leads = True

    def __post_init__(self) -> None:
        check_field(self, "m")

    def require(self, *, constrained: bool, square: bool) -> None:
        if constrained:
            raise ValueError(
                "Gradient needs a problem without constraints or bounds, because with multipliers "
                "no m > 0 bounds ∇S from below. Use olf.HGD() or olf.Newton()."
            )

    def step(self, at: FlowPoint) -> Tensor:
        return at.S.to(at.V.dtype) / (2 * self.m)

    def effort(self, V: Tensor, steepness: Tensor) -> Tensor:
        return 2 * self.m * V

    def blame(self, least: float, rtol: float) -> str | None:
        if least >= self.m * (1 - rtol):
            return None
        remedy = f"Use m <= {least:.3g}, or" if least > 0 else "No m > 0 is valid here: use"
        return (
            f"V fell behind the plan, because m = {self.m:g} is too large. Gradient needs "
            f"sym ∇S >= m, and the path met {least:.3g}. {remedy} olf.HGD()."
        )

    def model_step(self, model: StepperModel[Step], point: Any, drop: float) -> Step | None:
        return model.proximal(self.m, point, drop)

    def on_loss(self) -> Feedback:
        return HGD()


def _ratio(numerator: Tensor, effort: Tensor) -> Tensor:
    """Return a factor for each state's vector. Where the effort is 0, that vector is too."""
    return (numerator / torch.where(effort == 0, 1.0, effort)).unsqueeze(-1)


def check_feedback(feedback: object, *, constrained: bool = False, square: bool = True) -> Feedback:
    """Return ``feedback``, or raise if it is none, or does not fit the problem described."""
    needs = "olf.HGD(), olf.Newton() or olf.Gradient(m)"
    checked: Feedback = check_instance("feedback", feedback, Feedback, needs)
    checked.require(constrained=constrained, square=square)
    return checked
