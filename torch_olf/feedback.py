"""Which way to move: the paper's three feedbacks u, each of which enforces dV/dt <= -sigma."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_olf.laws.law import constant


@dataclass(frozen=True)
class HGD:
    """Hessian-gradient dynamics: u = -sigma·∇V / (|∇V|² + eta). It needs ∇V ≠ 0 where V > 0.

    Args:
        eta: With 0, dV/dt = -sigma. A positive value bounds the speed by sigma / (2·sqrt(eta)),
            and V then falls behind the plan: dV/dt = -sigma·|∇V|² / (|∇V|² + eta).
        lyapunov: Replaces V = ½|S|² by any differentiable function of the flat state that is
            non-negative, and zero exactly at the solutions.
    """

    eta: float = 0.0
    lyapunov: Callable[[Tensor], Tensor] | None = None

    def __post_init__(self) -> None:
        vars(self)["eta"] = constant("HGD", "eta", self.eta, closed=True)
        if self.lyapunov is not None and not callable(self.lyapunov):
            raise TypeError(
                f"HGD got lyapunov={self.lyapunov!r}. It needs a callable of the flat state z that "
                "returns V(z) >= 0, or None for ½|S|²."
            )


@dataclass(frozen=True)
class Newton:
    """Newton dynamics: u = -sigma / (2V)·∇S⁻¹S, so dV/dt = -sigma. It needs an invertible ∇S."""


@dataclass(frozen=True)
class Gradient:
    """Gradient dynamics: u = -sigma / (2mV)·S, so dV/dt <= -sigma. For unconstrained problems.

    Args:
        m: A lower bound on the eigenvalues of the symmetric part of ∇S: for a minimisation, the
            objective's strong convexity.
    """

    m: float

    def __post_init__(self) -> None:
        vars(self)["m"] = constant("Gradient", "m", self.m)


Feedback = HGD | Newton | Gradient


def check_feedback(feedback: object, *, constrained: bool = False, square: bool = True) -> Feedback:
    """Return ``feedback``, or raise if it is none, or does not fit the problem described."""
    if isinstance(feedback, type) and issubclass(feedback, Feedback):
        arguments = "m=1.0" if feedback is Gradient else ""
        raise TypeError(
            f"feedback got the class {feedback.__name__}. It needs an instance: "
            f"write {feedback.__name__}({arguments}), with the parentheses."
        )
    if not isinstance(feedback, Feedback):
        raise TypeError(
            f"feedback got {feedback!r}. It needs olf.HGD(), olf.Newton() or olf.Gradient(m)."
        )
    if isinstance(feedback, Gradient) and constrained:
        raise ValueError(
            "Gradient needs a problem without constraints or bounds, because with multipliers no "
            "m > 0 bounds ∇S from below. Use olf.HGD() or olf.Newton()."
        )
    if isinstance(feedback, Newton) and not square:
        raise ValueError(
            'Newton inverts ∇S, which kkt="exact" makes non-square. Use "smoothed" or olf.HGD().'
        )
    return feedback
