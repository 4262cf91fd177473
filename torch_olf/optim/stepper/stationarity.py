"""The paper's V = ½|S|², for a closure with players, constraints and bounds."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import LinearMap, pull_back, tracked
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.constraints import ScaledConstraints
from torch_olf.optim.stepper.jacobian import linearise
from torch_olf.optim.stepper.merit import ComposedMap, Merit, MeritPoint, joined
from torch_olf.optim.stepper.state import StepperState
from torch_olf.problems.problem import EPS_FLOAT32, EPS_FLOAT64
from torch_olf.problems.smoothing import fischer_burmeister, positive_part


class StationarityMerit(Merit):
    """S(z) for z = (x, λ, μ), as in a problem, up to the signs of its blocks.

    With H = (∇ₓL, -g, -h), each entry of S says that H vanishes, or pushes z against a bound.
    λ >= 0 is such a bound, so those of the parameters need no multipliers of their own.
    """

    squares, name = True, "½|S|²"

    def __init__(
        self, closure: Closure, state: StepperState, constraints: ScaledConstraints, level: float
    ) -> None:
        super().__init__(closure, state, constraints)
        self._multipliers = constraints.multipliers(1.0)
        self._plain = self.box is None and not constraints.size
        like = self._multipliers
        usual = EPS_FLOAT64 if like.dtype == torch.float64 else EPS_FLOAT32
        # The smoothing moves the zero of S, so it shrinks once the plan is finer than it.
        least = torch.finfo(like.dtype).eps ** 2
        self._eps = like.new_tensor(max(min(usual, math.sqrt(2 * level)), least))
        if not self._plain:
            self.box = self._box()
            self._rows = torch.cat(
                [like.new_full((self.size,), constraints.scale), -constraints.scales]
            )

    def _box(self) -> tuple[Tensor, Tensor]:
        held, seen, least = self._multipliers, self.closure.seen, self.constraints.least
        far = held.new_full((self.size,), math.inf)
        lower, upper = self.box or (-far, far)
        # An entry that was not observed keeps its multiplier.
        return joined(lower, least.where(seen, held)), joined(upper, held.where(~seen, math.inf))

    def start(self, call: Call) -> MeritPoint:
        return self._measure(call, self._multipliers)

    def remember(self, point: MeritPoint) -> None:
        self.constraints.remember(point.z[self.size :])

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        weights, count = multipliers, self.constraints.inequalities
        if count:
            weights = joined(positive_part(multipliers[:count], self._eps), multipliers[count:])
        self.closure.differentiate(call, self.constraints.weights(weights))
        z = joined(call.x, multipliers)
        S = call.gradient if self._plain else self._complementarity(z, self._field(call))
        size = float(rw.length(S))
        return MeritPoint(z, 0.5 * size * size, 0.5 * size * size, S, call)

    def _field(self, call: Call) -> Tensor:
        return joined(call.gradient, call.constraints) / self._rows

    def _complementarity(self, z: Tensor, H: Tensor) -> Tensor:
        """Return a smooth form of z - clamp(z - H) (Billups, 1995)."""
        assert self.box is not None
        lower, upper = self.box
        for sign, limit in ((-1, upper), (1, lower)):
            finite = limit.isfinite()
            if finite.any():
                gap = (sign * (z - limit)).where(finite, 1.0)
                H = (-sign * fischer_burmeister(gap, sign * H, self._eps)).where(finite, H)
        return H.where(lower < upper, 0.0)

    def _linearise(self, point: MeritPoint) -> LinearMap:
        inner = linearise(self.closure, point.call)
        if self._plain:
            return inner
        with torch.enable_grad():
            z, H = tracked(point.z), tracked(self._field(point.call))
            S = self._complementarity(z, H)
            direct, rows = pull_back([S], [z, H], [torch.ones_like(S)], False)
        rows, count = rows / self._rows, self.constraints.inequalities
        # λ moves by about |S|, and on that scale its smoothing is felt only at the very end.
        ahead = point.z[self.size :][:count] + math.sqrt(2 * point.V)
        slopes = torch.ones_like(self._multipliers)
        slopes[:count] = positive_part(ahead, self._eps) / ahead.hypot(self._eps)
        columns = joined(torch.ones_like(point.call.x), self.constraints.weights(slopes))
        return ComposedMap(
            lambda v: direct * v + rows * inner.jvp(columns * v),
            lambda v: direct * v + columns * inner.vjp(rows * v),
            lambda: direct.diag() + rows[:, None] * inner.dense() * columns,
        )
