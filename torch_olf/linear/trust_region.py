"""The damped step on a small quadratic model, with the damping chosen by its effect.

The steps -(H + damping·I)⁻¹g are the implicit Euler steps of the gradient flow, one for each step
length. For ½|S|² they are Levenberg-Marquardt steps, and for a loss they are damped Newton steps.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

#: Singular values below this share of the largest are rounding errors of the decomposition.
RANK_CUTOFF = 2 * torch.finfo(torch.float64).eps
#: The smallest damping, as a share of the largest curvature: less than any that is resolved.
LEAST_DAMPING = 1e-36
#: The search tries this many dampings at once, so often: that resolves 1e-5 of the damping.
GRID, ROUNDS = 64, 4
#: The slope given to a direction of negative curvature that has none, so that saddles are left.
NUDGE = 1e-20


class Step(NamedTuple):
    """A step, and the decrease that its model predicts."""

    change: Tensor
    drop: float


def reduced(values: Tensor) -> Tensor:
    """Return a small matrix or vector in double precision, where its spectrum is searched."""
    return values.detach().cpu().double()


@dataclass(frozen=True)
class Quadratic:
    """The model g·d + ½d·Hd, on the eigenvectors of H, which are the columns of ``axes``."""

    curvatures: Tensor
    slopes: Tensor
    axes: Tensor

    @classmethod
    def of_residual(cls, jacobian: Tensor, residual: Tensor) -> Quadratic:
        """Return the model of ½|residual + jacobian·d|², without squaring the condition number."""
        left, singular, right = torch.linalg.svd(reduced(jacobian), full_matrices=False)
        kept = singular > RANK_CUTOFF * singular[:1]
        slopes = singular * (reduced(residual) @ left)
        return cls(singular[kept].square(), slopes[kept], right[kept].T)

    @classmethod
    def of_hessian(cls, hessian: Tensor, gradient: Tensor) -> Quadratic:
        """Return the model with this Hessian. Curvature lost in rounding counts as positive."""
        matrix = reduced(hessian)
        curvatures, axes = torch.linalg.eigh(0.5 * (matrix + matrix.T))
        if len(curvatures):
            rounding = torch.finfo(hessian.dtype).eps * curvatures.abs().max()
            curvatures = curvatures.where(curvatures.abs() > rounding, rounding)
        return cls(curvatures, reduced(gradient) @ axes, axes)

    def drop(self, change: Tensor) -> float:
        """Return the decrease that the model predicts for ``change``."""
        step = change @ self.axes
        return -float(step.dot(self.slopes + 0.5 * self.curvatures * step))

    def damped(self, drop: float, radius: float) -> Step:
        """Return the shortest damped step that gains ``drop``, or else the best within ``radius``.

        Unless the model is convex, one of the two must be finite.
        """
        if not len(self.slopes):
            return Step(self.axes @ self.slopes, 0.0)
        lowest, top = float(self.curvatures.min()), float(self.curvatures.abs().max())
        slopes, gaps = self.slopes, self.curvatures - min(lowest, 0.0)
        if lowest < 0:
            reach = min(radius, math.sqrt(2 * drop / -lowest))
            slopes = slopes.where((slopes != 0) | (gaps > 0), NUDGE * top * reach)
        slope = float(slopes.norm())
        enough = 4 * (top + slope / radius + slope * (slope / drop))
        if not slope or not enough:
            return Step(self.axes @ torch.zeros_like(slopes), 0.0)
        low, high = math.log(top or enough) + math.log(LEAST_DAMPING), math.log(enough)
        for _ in range(ROUNDS):
            logs = torch.linspace(low, high, GRID, dtype=slopes.dtype, device=slopes.device)
            steps = -slopes / (gaps + logs.exp()[:, None])
            drops = -(steps * (slopes + 0.5 * self.curvatures * steps)).sum(1)
            # Length and gain both shrink as the damping grows.
            first = min(int(((drops >= drop) | (steps.norm(dim=1) > radius)).sum()), GRID - 1)
            if not first:
                break
            low, high = logs[first - 1 : first + 1].tolist()
        return Step(self.axes @ steps[first], float(drops[first]))

    def newton(self, drop: float) -> Step | None:
        """Return the part of Newton's step that gains ``drop``, or all of it; None if concave."""
        if not len(self.slopes) or self.curvatures.min() <= 0:
            return None
        whole = -self.slopes / self.curvatures
        most = -0.5 * float(whole.dot(self.slopes))
        part = 1.0 if drop >= most else drop / most / (1 + math.sqrt(1 - drop / most))
        return Step(self.axes @ (part * whole), min(drop, most))
