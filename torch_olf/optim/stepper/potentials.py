"""Lyapunov functions that are one number with a Hessian: loss - floor, and the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, pull_back, tracked
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.constraints import Constraints
from torch_olf.optim.stepper.products import Products
from torch_olf.optim.stepper.system import Linear, Point, System, joined
from torch_olf.problems.outputs import as_cost, require_graph

#: A loss is exact to about this many rounding units.
ROUNDINGS = 4
#: The penalty on a violation of 1, or on the first one if that is larger, in first losses.
PENALTY = 1.0
#: Multipliers move once a step in x gains less than this share of what their own move would.
DUAL_SHARE = 0.01
#: The penalty grows by this factor when such a move leaves more than this share of the last.
GROWTH, SLOW = 4.0, 0.5
#: Once it cannot grow, a move that leaves this share of the last ends the search.
STUCK = 0.99
#: A violation, at unit scale, that deserves no warning.
FEASIBLE = 1e-4


class Excess(System):
    """V = (loss - floor)₊ + a penalty on squared violations, divided by its first value.

    The merit is the augmented Lagrangian. Its multipliers stay 0, and it equals V, for as long
    as it keeps falling. Where the floor is out of reach, they lead to the constrained minimum.
    """

    squares, name = False, "loss - floor"

    def __init__(
        self, closure: Closure, memory: dict[str, Any], constraints: Constraints, floor: float
    ) -> None:
        super().__init__(closure, memory)
        self._constraints, self._floor = constraints, floor
        self._multipliers = constraints.multipliers(0.0) * constraints.scale
        self._least = torch.full_like(self._multipliers, -math.inf)
        self._least[: constraints.inequalities] = 0

    def start(self, call: Call) -> Point:
        if "unit" not in self.memory:
            excess = call.losses[None] - self._floor
            violation = self._violation(call)
            penalty = 2 * PENALTY * (abs(excess) or 1.0) / max(1.0, 2 * violation)
            unit = max(excess, 0.0) + penalty * violation or abs(excess) or 1.0
            self.memory.update(unit=unit, penalty=penalty, stiffness=penalty, dual_move=math.inf)
        return self._measure(call, call.x[:0])

    def noise(self, point: Point, seed: int = 0) -> float:
        loss = abs(point.call.losses[None]) / self.memory["unit"]
        moved = rw.dot(point.vector.abs(), self.magnitudes(point))
        return ROUNDINGS * self.closure.precision * (loss + moved)

    def hidden_noise(self) -> float:
        # A cross-entropy is a difference of logits, of about log(1 / precision) at the end.
        precision, unit = self.closure.precision, self.memory["unit"]
        return -math.log(precision) * precision * min(unit, 1.0) / unit

    def is_below_floor(self, point: Point) -> bool:
        below = (self._floor - point.call.losses[None]) / self.memory["unit"]
        # Breaking a constraint may well buy a loss below the constrained minimum.
        if below > 2 * (self.noise(point) + self.hidden_noise()) and not point.V:
            self.memory["below"] = True
        return "below" in self.memory and below > 0

    def is_feasible(self, point: Point) -> bool:
        """Return whether the constraints hold to half of the dtype's digits, or to ``FEASIBLE``."""
        allowed = max(math.sqrt(self.closure.precision), FEASIBLE)
        return math.sqrt(2 * self._violation(point.call)) <= allowed

    def revise(self, point: Point, gain: float) -> Point:
        if not self._constraints.size:
            return point
        memory, estimate = self.memory, self._estimate(point.call)
        move = float(rw.length(estimate - self._multipliers)) / memory["stiffness"]
        if gain * memory["unit"] >= DUAL_SHARE * memory["stiffness"] * move * move:
            return point
        # Beyond these, a stiffer penalty would only amplify rounding.
        precision = self.closure.precision
        smallest, stiffest = precision**0.75, memory["penalty"] / math.sqrt(precision)
        if move > SLOW * memory["dual_move"]:
            if move > smallest and memory["stiffness"] < stiffest:
                memory["stiffness"] *= GROWTH
            elif move >= STUCK * memory["dual_move"]:
                return point
        self._multipliers, memory["dual_move"] = estimate, move
        return self.evaluate(point.z)

    def remember(self, point: Point) -> None:
        self._constraints.remember(self._multipliers / self._constraints.scale)

    def _violation(self, call: Call) -> float:
        violated = (call.constraints / self._constraints.scales).maximum(self._least)
        return 0.5 * rw.dot(violated, violated)

    def _estimate(self, call: Call) -> Tensor:
        """Return the multipliers that balance the merit's gradient."""
        c = call.constraints / self._constraints.scales
        return (self._multipliers + self.memory["stiffness"] * c).maximum(self._least)

    def _measure(self, call: Call, multipliers: Tensor) -> Point:
        memory, weights = self.memory, call.constraints
        merit = call.losses[None] - self._floor
        V = max(merit, 0.0)
        if self._constraints.size:
            held, stiffness = self._multipliers, memory["stiffness"]
            weights = self._estimate(call) / self._constraints.scales
            c = (call.constraints / self._constraints.scales).maximum(
                self._least - held / stiffness
            )
            merit += rw.dot(c, held + 0.5 * stiffness * c)
            V += memory["penalty"] * self._violation(call)
        self.closure.differentiate(call, weights)
        unit = memory["unit"]
        return Point(call.x, V / unit, merit / unit, call.gradient / unit, call)

    def _linearise(self, point: Point) -> Linear:
        inner = Products(self.closure, point.call)
        inner.verify()
        n, unit = self.size, self.memory["unit"]
        active = self._estimate(point.call) > self._least
        stiffness = self.memory["stiffness"] * active / self._constraints.scales
        penalised, scales = bool(active.any()), self._constraints.scales

        def product(v: Tensor) -> Tensor:
            found = inner.jvp(joined(v, torch.zeros_like(stiffness)))
            if penalised:
                forces = stiffness * (found[n:] / scales)
                found = found + inner.jvp(joined(torch.zeros_like(v), forces))
            return found[:n] / unit

        def dense() -> Tensor:
            whole = inner.dense()
            return (whole[:n, :n] + whole[:n, n:] * stiffness @ (whole[n:, :n].T / scales).T) / unit

        return Linear(product, product, dense, inner.accuracy)


class Custom(System):
    """V = lyapunov(z), where z holds the flat parameters and then the multipliers."""

    squares, name = False, "lyapunov(z)"

    def __init__(
        self,
        closure: Closure,
        memory: dict[str, Any],
        constraints: Constraints,
        lyapunov: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(closure, memory)
        self._constraints, self._lyapunov = constraints, lyapunov
        self._multipliers = constraints.weights(constraints.multipliers(1.0))
        if self.box is not None:
            far = torch.full_like(self._multipliers, math.inf)
            self.box = joined(self.box[0], -far), joined(self.box[1], far)

    def start(self, call: Call) -> Point:
        with torch.enable_grad():
            z = tracked(joined(call.x, self._multipliers))
            require_graph(as_cost(self._lyapunov(z), "lyapunov"), z, "lyapunov")
        return self._measure(call, self._multipliers)

    def noise(self, point: Point, seed: int = 0) -> float:
        moved = rw.dot(point.vector.abs(), self.magnitudes(point))
        return ROUNDINGS * self.closure.precision * (point.V + moved)

    def remember(self, point: Point) -> None:
        constraints = self._constraints
        constraints.remember(point.z[self.size :] * constraints.scales / constraints.scale)

    def _differentiate(self, z: Tensor, twice: bool) -> tuple[float, Jacobian]:
        with torch.enable_grad():
            z = tracked(z)
            V = as_cost(self._lyapunov(z), "lyapunov")
            (gradient,) = pull_back([V], [z], [torch.ones_like(V)], twice)
        return float(V.detach()), Jacobian(gradient, z, symmetric=True)

    def _measure(self, call: Call, multipliers: Tensor) -> Point:
        self.closure.differentiate(call, multipliers)
        z = joined(call.x, multipliers)
        V, hessian = self._differentiate(z, twice=False)
        return Point(z, max(V, 0.0), V, hessian.output, call)

    def _linearise(self, point: Point) -> Linear:
        _, hessian = self._differentiate(point.z, twice=True)

        def product(v: Tensor) -> Tensor:
            self.closure.work += 1
            return hessian.vjp(v).nan_to_num(0.0, 0.0, 0.0)

        return Linear(
            product,
            product,
            lambda: hessian.dense().nan_to_num(0.0, 0.0, 0.0),
            self.closure.precision,
        )
