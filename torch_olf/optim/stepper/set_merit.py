"""The stationarity vector of parameters that lie in sets."""

import math

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import LinearMap, pull_back, tracked
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.jacobian import linearise
from torch_olf.optim.stepper.merit import ComposedMap, MeritPoint, StationarityMerit, joined
from torch_olf.optim.stepper.sets import Sets
from torch_olf.optim.stepper.state import StepperState
from torch_olf.optim.stepper.subproblem import negligible_gap
from torch_olf.problems.smoothing import fischer_burmeister

#: In a round ball, S gains this share of its own norm along x / radius. Any share under 1 keeps its
#: zeros. Without it V is flat in x where θ is 0 and the loss is linear, and the steps stall there.
PULL = 0.5


class SetMerit(StationarityMerit):
    """S(z) for z = (x, λ, μ, θ), where θ holds one multiplier for each slice of a set.

    A slice adds θ times its normal to H, and a ball's room is complementary to θ. In an L1 ball
    the sum has a kink, and becomes the median of H - θ, x and H + θ, which vanishes just where
    -H is θ times a subgradient of |x|. The plainer x - project(x - H) has no need of θ, but its
    norm has kinks and false minima, even in a matrix game.
    """

    sets: Sets

    def __init__(self, closure: Closure, state: StepperState, call: Call, level: float) -> None:
        super().__init__(closure, state, call, level)
        assert self.box is not None
        far = torch.full_like(self.sets.least, math.inf)
        self.box = joined(self.box[0], self.sets.least), joined(self.box[1], far)
        self._first = self.size + self.constraints.size

    def start(self, call: Call) -> MeritPoint:
        theta = self.state.dual.of_sets
        if not self.closure.has_graph(call):
            call = self.closure.run(call.x)
        if theta is None or len(theta) != self.sets.count:
            self._differentiate(call, self._multipliers)
            theta = self.sets.face(call.x, self._field(call)[: self.size], 0.0).multipliers
            self.state.dual.of_sets, call = theta, self.closure.run(call.x)
        return self._measure(call, joined(self._multipliers, theta.to(call.x)))

    def remember(self, point: MeritPoint) -> None:
        self.constraints.remember(point.z[self.size : self._first])
        self.state.dual.of_sets = point.z[self._first :].clone()

    def set_multipliers(self, point: MeritPoint) -> Tensor:
        return point.z[self._first :] * self.constraints.scale

    def _measure(self, call: Call, multipliers: Tensor) -> MeritPoint:
        self._differentiate(call, multipliers[: self.constraints.size])
        z = joined(call.x, multipliers)
        S = self._residual(z, self._whole_field(call), self.sets.spread(z[self._first :]))
        S[: self.size] += PULL * self.sets.norms(S[: self.size]) * self.sets.bends * call.x
        size = float(rw.length(S))
        return MeritPoint(z, 0.5 * size * size, 0.5 * size * size, S, call)

    def _whole_field(self, call: Call) -> Tensor:
        """Return H, and each ball's room. A simplex has none to speak of."""
        room = (-self.sets.values(call.x)).relu() * (self.sets.least == 0)
        return joined(self._field(call), room)

    def _residual(self, z: Tensor, H: Tensor, theta: Tensor) -> Tensor:
        """Return S entry by entry, where ``theta`` is that of each parameter's slice."""
        x, own, sets = z[: self.size], H[: self.size], self.sets
        pushed = own + theta * sets.normals(x, torch.ones_like(x))
        if sets.sparse.any():
            pushed = _median(own - theta, x, own + theta, self._eps).where(sets.sparse, pushed)
        return self._complementarity(z, joined(pushed, H[self.size :]))

    def _linearise(self, point: MeritPoint) -> LinearMap:
        inner, sets, n, first = (
            linearise(self.closure, point.call),
            self.sets,
            self.size,
            self._first,
        )
        field, x = self._whole_field(point.call), point.call.x
        with torch.enable_grad():
            inputs = [tracked(v) for v in (point.z, field, sets.spread(point.z[first:]))]
            S = self._residual(*inputs)
            direct, rows, across = pull_back([S], inputs, [torch.ones_like(S)], False)
        normals = sets.normals(x, sets.signs(x, field[:n], negligible_gap(point)))
        rows, rooms, columns = rows[:first] / self._rows, -rows[first:], self._columns(point)

        def jvp(v: Tensor) -> Tensor:
            found = rows * inner.jvp(columns * v[:first])
            found[:n] += across * sets.spread(v[first:])
            return direct * v + joined(found, rooms * sets.total(normals * v[:n]))

        def vjp(v: Tensor) -> Tensor:
            found = columns * inner.vjp(rows * v[:first])
            found[:n] += normals * sets.spread(rooms * v[first:])
            return direct * v + joined(found, sets.total(across * v[:n]))

        def dense() -> Tensor:
            matrix = direct.diag()
            matrix[:first, :first] += rows[:, None] * inner.dense() * columns
            matrix[:n, first:] = sets.rows(across).T
            matrix[first:, :n] = rooms[:, None] * sets.rows(normals)
            return matrix

        plain = ComposedMap(jvp, vjp, dense)
        return self._pulled(plain, S.detach(), x) if sets.bends.any() else plain

    def _pulled(self, plain: LinearMap, S: Tensor, x: Tensor) -> LinearMap:
        """Add the derivative of the round balls' pull to that of ``S``, which is without it."""
        sets, n, lengths = self.sets, self.size, self.sets.norms(S[: self.size])
        weights, unit = PULL * sets.bends, S[:n] / lengths.where(lengths > 0, 1.0)

        def jvp(v: Tensor) -> Tensor:
            found = plain.jvp(v)
            found[:n] += weights * (x * sets.spread(sets.total(unit * found[:n])) + lengths * v[:n])
            return found

        def vjp(v: Tensor) -> Tensor:
            back = unit * sets.spread(sets.total(weights * x * v[:n]))
            found = plain.vjp(joined(v[:n] + back, v[n:]))
            found[:n] += weights * lengths * v[:n]
            return found

        def dense() -> Tensor:
            matrix = plain.dense()
            matrix[:n] += sets.rows(weights * x).T @ (sets.rows(unit) @ matrix[:n])
            matrix[:n, :n] += (weights * lengths).diag()
            return matrix

        return ComposedMap(jvp, vjp, dense)


def _median(low: Tensor, x: Tensor, high: Tensor, eps: Tensor) -> Tensor:
    """Return a smooth function with the sign of x clamped between ``low`` and ``high``.

    Either order of the two clamps favours one sign of x, and gives V false minima at the other.
    """
    first = -fischer_burmeister(high, fischer_burmeister(-low, -x, eps), eps)
    second = fischer_burmeister(-low, fischer_burmeister(high, x, eps), eps)
    return 0.5 * (first + second)
