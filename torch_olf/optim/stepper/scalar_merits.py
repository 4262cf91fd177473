"""Lyapunov functions that are one number with a Hessian: loss - floor, and the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, LinearMap, pull_back, tracked
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.constraints import ScaledConstraints
from torch_olf.optim.stepper.jacobian import linearise
from torch_olf.optim.stepper.merit import ComposedMap, Merit, MeritPoint, joined
from torch_olf.optim.stepper.state import PenaltyState, StepperState
from torch_olf.problems.outputs import as_cost, require_graph

#: The penalty on a violation of 1, or on the first one if that is larger, in first losses.
PENALTY = 1.0
#: Multipliers move once a step in x gains less than this share of what their own move would.
DUAL_SHARE = 0.01
#: The penalty grows by this factor when such a move leaves more than this share of the last.
GROWTH, SLOW = 4.0, 0.5
#: Once it cannot grow, a move that leaves this share of the last ends the search.
STUCK = 0.99


class AugmentedLagrangian(Merit):
    """V = (loss - floor)₊ + a penalty on squared violations, divided by its first value.

    The merit is the augmented Lagrangian. Its multipliers stay 0, and it equals V, for as long
    as it keeps falling. Where the floor is out of reach, they lead to the constrained minimum.
    """

    squares, name = False, "loss - floor"
    floor: float

    def __init__(
        self, closure: Closure, state: StepperState, constraints: ScaledConstraints, floor: float
    ) -> None:
        super().__init__(closure, state, constraints)
        self.floor = floor
        self._multipliers = constraints.multipliers(0.0) * constraints.scale

    def start(self, call: Call) -> MeritPoint:
        if self.state.penalty is None:
            excess = call.losses[None] - self.floor
            violation = self.constraints.violation(call)
            penalty = 2 * PENALTY * (abs(excess) or 1.0) / max(1.0, 2 * violation)
            unit = max(excess, 0.0) + penalty * violation or abs(excess) or 1.0
            self.state.penalty = PenaltyState(unit, penalty, penalty, math.inf)
        self._own, self.unit = self.state.penalty, self.state.penalty.unit
        return self._measure(call, call.x[:0])

    def rounded_value(self, point: MeritPoint) -> float:
        return abs(point.call.losses[None]) / self.unit

    def revise(self, point: MeritPoint, gain: float) -> MeritPoint:
        if not self.constraints.size:
            return point
        own, estimate = self._own, self._estimate(point.call)
        move = float(rw.length(estimate - self._multipliers)) / own.stiffness
        if gain * own.unit >= DUAL_SHARE * own.stiffness * move * move:
            return point
        # Beyond these, a stiffer penalty would only amplify rounding.
        precision = self.closure.precision
        smallest, stiffest = precision**0.75, own.penalty / math.sqrt(precision)
        if move > SLOW * own.dual_move:
            if move > smallest and own.stiffness < stiffest:
                own.stiffness *= GROWTH
            elif move >= STUCK * own.dual_move:
                return point
        self._multipliers, own.dual_move = estimate, move
        return self.evaluate(point.z)

    def remember(self, point: MeritPoint) -> None:
        self.constraints.remember(self._multipliers / self.constraints.scale)

    def _estimate(self, call: Call) -> Tensor:
        """Return the multipliers that balance the merit's gradient."""
        c = call.constraints / self.constraints.scales
        return (self._multipliers + self._own.stiffness * c).maximum(self.constraints.least)

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        own, weights = self._own, call.constraints
        merit = call.losses[None] - self.floor
        V = max(merit, 0.0)
        if self.constraints.size:
            held, stiffness = self._multipliers, own.stiffness
            weights = self._estimate(call) / self.constraints.scales
            c = (call.constraints / self.constraints.scales).maximum(
                self.constraints.least - held / stiffness
            )
            merit += rw.dot(c, held + 0.5 * stiffness * c)
            V += own.penalty * self.constraints.violation(call)
        self.closure.differentiate(call, weights)
        return MeritPoint(call.x, V / own.unit, merit / own.unit, call.gradient / own.unit, call)

    def _linearise(self, point: MeritPoint) -> LinearMap:
        inner = linearise(self.closure, point.call)
        n, unit = self.size, self._own.unit
        active = self._estimate(point.call) > self.constraints.least
        stiffness = self._own.stiffness * active / self.constraints.scales
        penalised, scales = bool(active.any()), self.constraints.scales

        def product(v: Tensor) -> Tensor:
            found = inner.jvp(joined(v, torch.zeros_like(stiffness)))
            if penalised:
                forces = stiffness * (found[n:] / scales)
                found = found + inner.jvp(joined(torch.zeros_like(v), forces))
            return found[:n] / unit

        def dense() -> Tensor:
            whole = inner.dense()
            return (whole[:n, :n] + whole[:n, n:] * stiffness @ (whole[n:, :n].T / scales).T) / unit

        return ComposedMap(product, product, dense)


class CustomMerit(Merit):
    """V = lyapunov(z), where z holds the flat parameters and then the multipliers."""

    squares, name = False, "lyapunov(z)"

    def __init__(
        self,
        closure: Closure,
        state: StepperState,
        constraints: ScaledConstraints,
        lyapunov: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(closure, state, constraints)
        self._lyapunov = lyapunov
        self._multipliers = constraints.weights(constraints.multipliers(1.0))
        if self.box is not None:
            far = torch.full_like(self._multipliers, math.inf)
            self.box = joined(self.box[0], -far), joined(self.box[1], far)

    def start(self, call: Call) -> MeritPoint:
        with torch.enable_grad():
            z = tracked(joined(call.x, self._multipliers))
            require_graph(as_cost(self._lyapunov(z), "lyapunov"), z, "lyapunov")
        return self._measure(call, self._multipliers)

    def remember(self, point: MeritPoint) -> None:
        constraints = self.constraints
        constraints.remember(point.z[self.size :] * constraints.scales / constraints.scale)

    def _differentiate(self, z: Tensor, twice: bool) -> tuple[float, Jacobian]:
        with torch.enable_grad():
            z = tracked(z)
            V = as_cost(self._lyapunov(z), "lyapunov")
            (gradient,) = pull_back([V], [z], [torch.ones_like(V)], twice)
        return float(V.detach()), Jacobian(gradient, z, symmetric=True)

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        self.closure.differentiate(call, multipliers)
        z = joined(call.x, multipliers)
        V, hessian = self._differentiate(z, twice=False)
        return MeritPoint(z, max(V, 0.0), V, hessian.output, call)

    def _linearise(self, point: MeritPoint) -> LinearMap:
        _, hessian = self._differentiate(point.z, twice=True)

        def product(v: Tensor) -> Tensor:
            self.closure.work += 1
            return hessian.vjp(v).nan_to_num(0.0, 0.0, 0.0)

        return ComposedMap(product, product, lambda: hessian.dense().nan_to_num(0.0, 0.0, 0.0))
