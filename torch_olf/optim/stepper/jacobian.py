"""The Jacobian of a closure's (∇ₓL, constraints) in (x, w): by autograd, or by differences."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.devices import if_supported
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import generic, pull_back, pull_back_many
from torch_olf.optim.stepper.closure import Call, Closure, Graph
from torch_olf.optim.stepper.variables import Role

#: The unit vectors sent through one backward pass. The activations' memory grows with it.
CHUNK = 32
#: So many of them cost about as much as one product on its own.
BATCH_GAIN = 8
#: A product is wrong if it differs from a difference by this share, or by that one's own error.
DISAGREEMENT = 1e-3
#: A one-sided difference keeps half of the digits, which suffices for a rounding unit below this.
ONE_SIDED_PRECISION = 1e-12


class ClosureJacobian:
    """A ``LinearMap`` at one call. Products are means over the ranks, and never NaN.

    Autograd is tried first. Where it fails, the rest of the step uses differences of gradients.
    """

    def __init__(self, closure: Closure, call: Call) -> None:
        self._closure, self._call = closure, call
        self._size = len(call.x)
        self._transposed: tuple[Graph, Tensor, Tensor] | None = None
        self.symmetric = len(closure.variables.roles) == 1

    def jvp(self, v: Tensor) -> Tensor:
        found = self._attempt(self._pull_back if self.symmetric else self._push_forward, v)
        return self._difference(v, None) if found is None else found

    def vjp(self, v: Tensor) -> Tensor:
        if self.symmetric:
            return self.jvp(v)
        found = self._attempt(self._pull_back, v)
        if found is not None:
            return found
        # Each role's rows belong to the Hessian of its own Lagrangian, which is symmetric.
        variables, total = self._closure.variables, torch.zeros_like(v)
        x, w, signed = v[: self._size], v[self._size :], self._closure.signed
        for role in variables.roles:
            found = self._difference(torch.cat([variables.own(x, role), signed(w, role)]), role)
            total += torch.cat([found[: self._size], signed(found[self._size :], role)])
            w = torch.zeros_like(w)
        return total

    def dense(self) -> Tensor:
        x = self._call.x
        units = torch.eye(len(x) + len(self._call.weights), dtype=x.dtype, device=x.device)
        found = self._attempt(self._rows, units)
        if found is None:
            return torch.stack([self._difference(unit, None) for unit in units], 1)
        return found

    def matches_difference(self) -> bool:
        """Return whether one product is right, which it is not under ``once_differentiable``."""
        v = torch.cat([generic(self._call.x, 0), torch.zeros_like(self._call.weights)])
        exact, rough = self.jvp(v), self._difference(v, None)
        allowed = max(DISAGREEMENT, math.sqrt(self._closure.precision)) * rw.length(rough)
        return bool(rw.length(exact - rough) <= allowed)

    def _attempt(self, product: Callable[[Graph, Tensor], Tensor], v: Tensor) -> Tensor | None:
        closure = self._closure
        if not closure.has_products:
            return None
        if not (closure.has_graph(self._call) and closure.twice):
            closure.twice = True
            self._call = closure.evaluate(self._call.x, self._call.weights)
        closure.work += 1 if v.ndim == 1 else -(-len(v) // BATCH_GAIN)
        with if_supported():  # An operation has no double backward.
            assert closure.graph is not None
            (found,) = closure.ranks.average([product(closure.graph, v)])
            if math.isfinite(found.abs().max()):
                return found
        closure.use_differences()
        return None

    def _ends(self, graph: Graph) -> tuple[list[Tensor], list[Tensor]]:
        """Return the outputs and the inputs."""
        inputs = [*self._closure.variables.parameters, graph.weights]
        return [graph.gradient, graph.constraints], inputs

    def _pull_back(self, graph: Graph, v: Tensor, record: bool = False) -> Tensor:
        outputs, inputs = self._ends(graph)
        *of_x, of_w = pull_back(outputs, inputs, [v[: self._size], v[self._size :]], record)
        flat = self._closure.variables.flatten(of_x)
        return torch.cat([flat, of_w]) if len(of_w) else flat

    def _push_forward(self, graph: Graph, v: Tensor) -> Tensor:
        """Return Jv as the derivative of Jᵀu in u."""
        if self._transposed is None or self._transposed[0] is not graph:
            with torch.enable_grad():
                u = torch.zeros_like(v, requires_grad=True)
                self._transposed = graph, u, self._pull_back(graph, u, record=True)
        _, u, pulled = self._transposed
        return pull_back([pulled], [u], [v], False)[0]

    def _rows(self, graph: Graph, units: Tensor) -> Tensor:
        outputs, inputs = self._ends(graph)
        with torch.enable_grad():
            output = torch.cat(outputs)
        if not output.requires_grad:
            return torch.zeros_like(units)
        rows = []
        for part in units.split(CHUNK):
            blocks = pull_back_many(output, inputs, part, False)
            rows.append(torch.cat([b.reshape(len(part), b[0].numel()).to(part) for b in blocks], 1))
        return torch.cat(rows)

    def _difference(self, v: Tensor, viewpoint: Role | None) -> Tensor:
        """Return the derivative along ``v``, from calls that stay within the bounds."""
        closure, call = self._closure, self._call
        dx, dw = v[: self._size], v[self._size :]
        one_sided = closure.precision < ONE_SIDED_PRECISION
        h, length = 1.0, float(rw.length(dx))
        if length:
            # Rounding grows with the entries that move (Dennis and Schnabel, section 5.4).
            typical = 1 + rw.dot(call.x.abs(), dx.abs() / length)
            h = closure.precision ** (1 / 2 if one_sided else 1 / 3) * typical / length
        elif not dw.any():
            return torch.zeros_like(v)
        # The second and third tries are for a point at the edge of the closure's domain.
        for ahead in (1.0, 0.0) if one_sided else (0.5, 1.0, 0.0):
            front, back = self._interval(h * dx, ahead)
            found = self._value(front, call.weights + ahead * h * dw, viewpoint)
            found = (found - self._value(back, call.weights + (ahead - 1) * h * dw, viewpoint)) / h
            if found.isfinite().all():
                return found
        return torch.zeros_like(v)

    def _interval(self, change: Tensor, ahead: float) -> tuple[Tensor, Tensor]:
        """Return two points that are ``change`` apart, with that share of it beyond x."""
        x, box = self._call.x, self._closure.variables.box
        front, back = x + ahead * change, x + (ahead - 1) * change
        if box is None:
            return front, back
        inward = (front.clamp(*box) - front) + (back.clamp(*box) - back)
        return (front + inward).clamp(*box), (back + inward).clamp(*box)

    def _value(self, x: Tensor, weights: Tensor, viewpoint: Role | None) -> Tensor:
        call = self._call
        if viewpoint is not None or not (x.equal(call.x) and weights.equal(call.weights)):
            call = self._closure.evaluate(x, weights, viewpoint)
        return torch.cat([call.gradient, call.constraints])


def constraint_slopes(closure: Closure, x: Tensor, direction: Tensor) -> Tensor:
    """Return a vector that is not 0 where a constraint moves along ``direction`` on some rank."""
    variables = closure.variables
    call, slopes = closure.run(variables.project(x)), None
    assert closure.graph is not None
    if not closure.custom:
        with if_supported(), torch.enable_grad():  # No double backward.
            u = torch.zeros_like(call.constraints, requires_grad=True)
            pulled = pull_back([closure.graph.constraints], variables.parameters, [u], True)
            (slopes,) = pull_back([variables.flatten(pulled)], [u], [direction], False)
    if slopes is None:
        moved = variables.project(call.x + direction).where(direction != 0, call.x)
        slopes = closure.run(moved).constraints - call.constraints
    return closure.ranks.average([slopes.abs().nan_to_num(0.0, 1.0)])[0]


def linearise(closure: Closure, call: Call) -> ClosureJacobian:
    """Return the Jacobian at ``call``, by differences if autograd's would be wrong."""
    jacobian = ClosureJacobian(closure, call)
    if closure.has_products and closure.custom and not jacobian.matches_difference():
        closure.use_differences()
    return jacobian
