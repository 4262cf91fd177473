"""V = ½|residual|², and the linear least-squares problem that models it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.batch_jacobian import MOST_ENTRIES, GraphJacobian, JacobianBuilder
from torch_olf.linear.factored import Block, FactoredJacobian
from torch_olf.linear.jacobian import LinearMap, generic
from torch_olf.optim.stepper.closure import Call, Closure
from torch_olf.optim.stepper.merit import AugmentedLagrangian, ComposedMap, MeritPoint, joined
from torch_olf.optim.stepper.state import ResidualState, StepperState


class ResidualMerit(AugmentedLagrangian):
    """The augmented Lagrangian of the loss ½|residual|², in the user's units.

    Up to a constant it is a sum of squares too: of the residual, and of one row per constraint.
    """

    name = "½|residual|²"

    def __init__(self, closure: Closure, state: StepperState, call: Call, floor: float) -> None:
        assert closure.layout is not None
        self.memory = state.residual = state.residual or ResidualState({})
        closure.layout.check(self.memory.shapes)
        self.memory.shapes = self.memory.shapes | closure.layout.shapes
        super().__init__(closure, state, call, floor)
        self.unit = self._own.unit = 1.0
        closure.twice = self.sets is not None
        self._builder = JacobianBuilder(self.memory.owners, closure.precision)

    def run(self, z: Tensor) -> Call:
        """Call the closure at the nearest point within the bounds, without differentiating it."""
        return self.closure.run(self.closure.variables.project(z))

    def rows(self, call: Call) -> Tensor:
        """Return the residual, and each constraint as the merit shifts and weighs it."""
        assert call.residual is not None
        if not self.constraints.size:
            return call.residual
        root = math.sqrt(self._own.stiffness)
        shifted = self._multipliers / root + root * (call.constraints / self.constraints.scales)
        return joined(call.residual, shifted)

    def counted(self, rows: Tensor) -> Tensor:
        """Return the rows with 0 for the inequalities that hold. Its squares make up the merit."""
        if not self.constraints.inequalities:
            return rows
        first = len(rows) - self.constraints.size
        return joined(rows[:first], rows[first:].maximum(self.constraints.least))

    def row_jacobian(self, point: MeritPoint) -> LinearMap:
        """Return the derivative of the rows: formed where it fits, and else as products."""
        closure, ranks = self.closure, self.closure.ranks.size
        if not closure.has_graph(point.call):
            closure.run(point.call.x)
        assert closure.graph is not None and closure.layout is not None
        with torch.enable_grad():
            output = joined(closure.layout.own, closure.graph.constraints)
        graph = GraphJacobian(output, closure.variables.parameters)
        places, weights, count = self._placement(point.call)
        formed = None
        if ranks == 1 or count * self.size <= MOST_ENTRIES:
            formed = self._builder.build(graph)
            self.memory.owners = self._builder.owners
        if ranks == 1 and formed is not None:
            return formed.moved(places, weights, count) if self.constraints.size else formed
        if ranks > 1 and not self.closure.ranks.total(output.new_full((), formed is None)):
            assert formed is not None
            whole = self.closure.ranks.total(formed.moved(places, weights, count).dense())
            index = torch.arange(count, device=whole.device)
            return FactoredJacobian([Block.plain(index, whole)], count)
        return self._products(graph, places, weights, count)

    def _placement(self, call: Call) -> tuple[Tensor, Tensor, int]:
        """Return the row of each of this rank's entries, its weight there, and the rows' count."""
        layout, ranks = self.closure.layout, self.closure.ranks.size
        assert layout is not None and call.residual is not None
        first, count = len(call.residual), len(call.residual) + self.constraints.size
        places = joined(layout.positions, torch.arange(first, count, device=call.x.device))
        shares = call.x.new_full(layout.positions.shape, 1 / math.sqrt(ranks))
        slopes = math.sqrt(self._own.stiffness) / ranks / self.constraints.scales
        return places, joined(shares, slopes), count

    def _products(
        self, graph: GraphJacobian, places: Tensor, weights: Tensor, count: int
    ) -> LinearMap:
        def jvp(v: Tensor) -> Tensor:
            return self.closure.ranks.total(
                v.new_zeros(count).index_add_(0, places, weights * graph.jvp(v))
            )

        def vjp(v: Tensor) -> Tensor:
            return self.closure.ranks.total(graph.vjp(weights * v[places]))

        _require_adjoint(jvp, vjp, weights.new_empty(self.size), self.closure.precision)
        return ComposedMap(jvp, vjp, graph.dense)


def _require_adjoint(
    jvp: Callable[[Tensor], Tensor], vjp: Callable[[Tensor], Tensor], like: Tensor, precision: float
) -> None:
    """Raise as autograd does, where its double backward is silently wrong."""
    v = generic(like, 0)
    image = jvp(v)
    u = generic(image, 1)
    back = vjp(u)
    if not abs(rw.dot(u, image) - rw.dot(back, v)) <= math.sqrt(precision) * rw.length(back):
        raise NotImplementedError("The residual has no double backward.")
