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
from torch_olf.optim.stepper.splitting import Splitting
from torch_olf.optim.stepper.state import StepperState

#: In a round ball, S gains this share of its own norm along x / radius. Any share under 1 keeps its
#: zeros. Without it V is flat in x where θ is 0 and the loss is linear, and the steps stall there.
PULL = 0.5


class SetMerit(StationarityMerit):
    """S(z) for z = (y, λ, μ, θ), where θ holds one multiplier for each slice of a set.

    y is x with the entries of L1 balls split in two. ``size``, ``sets`` and ``box`` are those of y.
    A slice adds θ times its normal to H, and a ball's room is complementary to θ. The plainer
    x - project(x - H) has no need of θ, but its norm has kinks and false minima.
    """

    sets: Sets

    def __init__(self, closure: Closure, state: StepperState, call: Call, level: float) -> None:
        super().__init__(closure, state, call, level)
        assert self.box is not None
        self._splitting = Splitting(self.sets)
        lower, upper = (side[self.size :] for side in self.box)
        sets = self.sets = self._splitting.sets
        far = torch.full_like(sets.least, math.inf)
        self.box = torch.cat([sets.box[0], lower, sets.least]), torch.cat([sets.box[1], upper, far])
        self.size = len(sets.member)
        self._first = self.size + self.constraints.size

    def start(self, call: Call) -> MeritPoint:
        theta, y = self.state.dual.of_sets, self._splitting.split(call.x, self.state.dual.split)
        if not self.closure.has_graph(call):
            call = self.closure.run(call.x)
        if theta is None or len(theta) != self.sets.count:
            self._differentiate(call, self._multipliers)
            theta = self.sets.face(y, self._field(call)[: self.size], 0.0).multipliers
            self.state.dual.of_sets, call = theta, self.closure.run(call.x)
        return self._measure(call, torch.cat([y, self._multipliers, theta.to(y)]))

    def evaluate(self, z: Tensor) -> MeritPoint:
        assert self.box is not None
        y = self.sets.project(z[: self.size])
        call = self.closure.run(self._splitting.merged(y))
        y = self._splitting.rounded(y, call.x)
        return self._measure(call, joined(y, z.clamp(*self.box)[self.size :]))

    def remember(self, point: MeritPoint) -> None:
        self.constraints.remember(point.z[self.size : self._first])
        self.state.dual.of_sets = point.z[self._first :].clone()
        self.state.dual.split = point.z[: self.size].clone() if self.sets.sparse.any() else None

    def set_multipliers(self, point: MeritPoint) -> Tensor:
        return point.z[self._first :] * self.constraints.scale

    def _measure(self, call: Call, z: Tensor) -> MeritPoint:
        """Measure the whole state ``z``, since the call does not tell y."""
        n = self.size
        self._differentiate(call, z[n : self._first])
        S = self._residual(z, self._whole_field(call, z[:n]), self.sets.spread(z[self._first :]))
        S[:n] += PULL * self.sets.norms(S[:n]) * self.sets.bends * z[:n]
        size = float(rw.length(S))
        return MeritPoint(z, 0.5 * size * size, 0.5 * size * size, S, call)

    def _field(self, call: Call) -> Tensor:
        return self._splitting.pulled(super()._field(call))

    def _whole_field(self, call: Call, y: Tensor) -> Tensor:
        """Return H, and each ball's room. A simplex has none to speak of."""
        room = (-self.sets.values(y)).relu() * (self.sets.least == 0)
        return joined(self._field(call), room)

    def _normals(self, y: Tensor) -> Tensor:
        return self.sets.normals(y, torch.ones_like(y))

    def _residual(self, z: Tensor, H: Tensor, theta: Tensor) -> Tensor:
        """Return S entry by entry, where ``theta`` is that of each parameter's slice."""
        pushed = H[: self.size] + theta * self._normals(z[: self.size])
        return self._complementarity(z, joined(pushed, H[self.size :]))

    def _linearise(self, point: MeritPoint) -> LinearMap:
        inner, sets, n, first = self._field_map(point), self.sets, self.size, self._first
        y = point.z[:n]
        field, normals = self._whole_field(point.call, y), self._normals(y)
        with torch.enable_grad():
            inputs = [tracked(v) for v in (point.z, field, sets.spread(point.z[first:]))]
            S = self._residual(*inputs)
            direct, rows, across = pull_back([S], inputs, [torch.ones_like(S)], False)
        rows, rooms = rows[:first], -rows[first:]

        def jvp(v: Tensor) -> Tensor:
            found = rows * inner.jvp(v[:first])
            found[:n] += across * sets.spread(v[first:])
            return direct * v + joined(found, rooms * sets.total(normals * v[:n]))

        def vjp(v: Tensor) -> Tensor:
            found = inner.vjp(rows * v[:first])
            found[:n] += normals * sets.spread(rooms * v[first:])
            return direct * v + joined(found, sets.total(across * v[:n]))

        def dense() -> Tensor:
            matrix = direct.diag()
            matrix[:first, :first] += rows[:, None] * inner.dense()
            matrix[:n, first:] = sets.rows(across).T
            matrix[first:, :n] = rooms[:, None] * sets.rows(normals)
            return matrix

        plain = ComposedMap(jvp, vjp, dense)
        return self._pulled(plain, S.detach(), y) if sets.bends.any() else plain

    def _field_map(self, point: MeritPoint) -> LinearMap:
        """Return the derivative of ``_field`` in y, λ and μ."""
        inner, columns, rows = linearise(self.closure, point.call), self._columns(point), self._rows
        merged, pulled = self._splitting.merged, self._splitting.pulled
        return ComposedMap(
            lambda v: pulled(inner.jvp(columns * merged(v)) / rows),
            lambda v: pulled(columns * inner.vjp(merged(v) / rows)),
            lambda: pulled(pulled(inner.dense() * columns).T / rows).T,
        )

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
