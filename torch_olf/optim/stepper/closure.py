"""A closure as a function: from parameters x and multipliers w to ∇ₓL and the constraints."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_olf.devices import out_of_memory
from torch_olf.linear.taps import graph_nodes
from torch_olf.optim import observation
from torch_olf.optim.groups import Group, check_players
from torch_olf.optim.observation import Key, Observation, values_of
from torch_olf.optim.stepper.accumulation import LeftGradients, watching
from torch_olf.optim.stepper.replay import Replay
from torch_olf.optim.stepper.residual_layout import ResidualLayout
from torch_olf.optim.stepper.variables import Role, Variables
from torch_olf.ranks import Ranks


@dataclass(eq=False)
class Call:
    """One call of the closure. Its values are means over the observations and the ranks."""

    #: The parameters, as rounded.
    x: Tensor
    losses: dict[str | None, float]
    #: All inequalities, then all equalities, flat.
    constraints: Tensor
    #: The residuals of all ranks, flat, if any were observed.
    residual: Tensor | None = None
    #: Each role's gradient of its Lagrangian with these ``weights``, once it is differentiated.
    gradient: Tensor = field(init=False)
    weights: Tensor = field(init=False)


@dataclass(eq=False)
class Graph:
    """This rank's side of the latest call, with autograd's record."""

    call: Call
    losses: dict[str | None, Tensor]
    constraints: Tensor
    gradient: Tensor = field(init=False)
    weights: Tensor = field(init=False)


class Closure:
    """The user's closure during one step. Only the latest call keeps its graph.

    Attributes:
        start: The parameters before the step.
        returned: What the first call returned, detached.
        shapes: The constraints of the first call, in their flat order.
        seen: Which of their entries were observed.
        follows: Where one player leads, which of them bind its follower.
        layout: The latest call's residuals, if it observed any.
        twice: Whether gradients are recorded, for products with the Hessian.
        custom: Whether the graph holds an ``autograd.Function``, which may be once differentiable.
        has_products: Whether autograd gives second derivatives. Once it has failed, differences do.
        work: The calls and the products so far.
    """

    def __init__(
        self,
        function: Callable[[], Any],
        groups: Sequence[Group],
        ranks: Ranks,
        left: LeftGradients,
    ) -> None:
        self.variables, self._groups, self.ranks = Variables(groups), groups, ranks
        self._function, self.replay = function, Replay(self.variables.device, ranks)
        self.start = self.variables.read()
        self._grads = [p.grad for p in self.variables.parameters]
        self.returned: Any = None
        self.shapes: dict[Key, tuple[int, ...]] = {}
        self.seen = torch.zeros(0, dtype=torch.bool, device=self.variables.device)
        self.follows: Tensor | None = None
        self.graph: Graph | None = None
        self.layout: ResidualLayout | None = None
        self.twice = True
        self.has_products, self.custom, self.work = True, False, 0
        self._observed: list[Observation] = []
        self._tokens: list[Tensor] = []
        self._own_backward = False
        self._accumulated = left.first_changed(self.variables.parameters)

    @property
    def precision(self) -> float:
        """The rounding unit of the closure's arithmetic."""
        return max(self.variables.precision, self.replay.precision)

    @property
    def accuracy(self) -> float:
        """The relative error of a second derivative."""
        return self.precision if self.has_products else math.sqrt(self.precision)

    def use_differences(self) -> None:
        """Stop recording gradients for the rest of the step."""
        self.has_products = False

    def signed(self, entries: Tensor, role: Role) -> Tensor:
        """Return one value per constraint, with the sign that it has in ``role``'s Lagrangian."""
        if self.follows is None or role == self.variables.follower:
            return entries
        return torch.where(self.follows, -entries, entries)

    def has_graph(self, call: Call) -> bool:
        """Return whether ``call`` is the latest."""
        return self.graph is not None and self.graph.call is call

    def named(self, flat: Tensor) -> dict[Key, Tensor]:
        """Return one value per entry of the flat constraints, in their names and shapes."""
        pieces = flat.split([math.prod(shape) for shape in self.shapes.values()])
        return {key: p.view(self.shapes[key]) for key, p in zip(self.shapes, pieces, strict=True)}

    def record(self, seen: Observation, total: Tensor) -> Tensor:
        """Keep an observation. Return a stand-in for ``total`` whose backward spares the graph."""
        self._observed.append(seen)
        self._tokens.append(total.detach().requires_grad_())
        return self._tokens[-1].clone()

    def evaluate(self, x: Tensor, weights: Tensor, viewpoint: Role | None = None) -> Call:
        """Call the closure at ``x``, and differentiate it."""
        return self.differentiate(self.run(x), weights, viewpoint)

    def run(self, x: Tensor) -> Call:
        """Call the closure at ``x``."""
        first, self.graph = not self.work, None
        self.work += 1
        x = self.variables.write(x)
        with torch.enable_grad():
            returned = self.replay(self._call)
            self._own_backward = any(p.grad is not None for p in self.variables.parameters)
            observed = self._observed or [_parse_returned(returned)]
            losses = observation.mean_losses(observed)
            if first:
                self._learn(observed, returned)
            constraints = self._flat_constraints(observed)
            self.layout = self._layout(observed, first)
        self._observed = []
        self.has_products &= not self._own_backward
        *values, mean = self.ranks.average([t.detach() for t in (*losses.values(), constraints)])
        call = Call(x, dict(zip(losses, map(float, values), strict=True)), mean)
        call.residual = None if self.layout is None else self.layout.whole()
        self.graph = Graph(call, losses, constraints)
        return call

    def differentiate(self, call: Call, weights: Tensor, viewpoint: Role | None = None) -> Call:
        """Complete the latest call. With a ``viewpoint``, all parameters take that role."""
        graph, variables = self.graph, self.variables
        assert graph is not None and graph.call is call
        everyone = list(range(len(variables.parameters)))
        roles = variables.roles if viewpoint is None else {viewpoint: everyone}
        call.weights, graph.weights = weights, weights.detach().requires_grad_(self.has_products)
        pieces: dict[int, Tensor | None] = {}
        try:
            with torch.enable_grad():
                for count, (role, members) in enumerate(roles.items(), 1):
                    found = self._gradients(graph, role, members, keep=count < len(roles))
                    pieces.update(zip(members, found, strict=True))
                graph.gradient = variables.flatten([pieces[i] for i in everyone])
        except RuntimeError as error:
            if out_of_memory(error) or not self.has_products:
                raise
            # Some operations refuse even to record their backward pass. A real fault recurs.
            self.use_differences()
            call.gradient = self.evaluate(call.x, weights, viewpoint).gradient
            return call
        (call.gradient,) = self.ranks.average([graph.gradient.detach()])
        return call

    def finish(self, call: Call) -> None:
        """End the step with the parameters and the gradients of ``call``."""
        self.variables.write(call.x)
        self.variables.leave_gradient(call.gradient)
        self.replay.finish()

    def undo(self) -> None:
        """End the step with the parameters, gradients and buffers that it began with."""
        self.variables.write(self.start)
        for p, grad in zip(self.variables.parameters, self._grads, strict=True):
            p.grad = grad
        self.replay.undo()

    def _call(self) -> Any:
        self._observed, self._tokens = [], []
        for own in self.variables.parameters:
            own.grad = None
        p, self._accumulated = self._accumulated, None
        if p is None:
            return self._function()
        with watching(self.variables.parameters, p) as passes:
            returned = self._function()
        ends = (*self.variables.parameters, *self._tokens)
        if passes.kept_earlier and any(own.grad is not None for own in ends):
            losses = [*observation.mean_losses(self._observed).values()]
            passes.require_same(self._grads, losses, self.precision)
        return returned

    def _gradients(
        self, graph: Graph, role: Role, members: list[int], keep: bool
    ) -> Sequence[Tensor | None]:
        parameters = [self.variables.parameters[i] for i in members]
        sign = role.sign
        if not self._own_backward:
            total = graph.losses[role.player] if sign > 0 else -graph.losses[role.player]
            if len(graph.constraints):
                total = total + self.signed(graph.weights, role).dot(graph.constraints)
            if not total.requires_grad:
                return [None] * len(members)
            if self.has_products or not self.custom:
                return torch.autograd.grad(
                    total,
                    parameters,
                    retain_graph=keep or self.has_products,
                    create_graph=self.has_products and self.twice,
                    allow_unused=True,
                )
            # Reentrant checkpoints allow no other way.
            for p in self.variables.parameters:
                p.grad = None
            total.backward(retain_graph=keep)
            sign = 1.0
        return [p.grad if sign > 0 or p.grad is None else -p.grad for p in parameters]

    def _learn(self, observed: list[Observation], returned: Any) -> None:
        """Check the first call, and learn its constraints."""
        self.returned = returned.detach() if isinstance(returned, Tensor) else returned
        names = list(dict.fromkeys(name for seen in observed for name in seen.losses))
        check_players(self._groups, names)
        shapes = {
            key: observation.whole_shape(value)
            for seen in observed
            for key, value in seen.constraints.items()
        }
        order = sorted(shapes, key=lambda key: key[0] == "eq")
        self.shapes = {key: shapes[key] for key in order}
        if self._own_backward and (shapes or len(names) > 1 or observed[0].residuals):
            raise ValueError(
                "The closure called backward on its own loss, which mixes up the gradients that "
                "OLF needs apart. Return opt.observe(...), or call backward on what that returns."
            )
        outside = isinstance(returned, Tensor) and self._reaches([returned])
        if (outside and self._reaches([returned], self._tokens)) or (
            self._own_backward and any(token.grad is not None for token in self._tokens)
        ):
            raise ValueError(
                "The closure adds a term to what observe returned, and OLF would not see it. "
                "Add it to the loss first: opt.observe(loss + term)."
            )
        if not self._own_backward:
            self._check_graphs(observed)

    def _check_graphs(self, observed: list[Observation]) -> None:
        outputs = [loss for seen in observed for loss in seen.losses.values()]
        outputs += [values_of(c) for seen in observed for c in seen.constraints.values()]
        nodes = graph_nodes(outputs)
        self.custom = any(isinstance(n, torch.autograd.function.BackwardCFunction) for n in nodes)
        if not self.custom and not self._reaches(outputs):
            raise ValueError(
                "The closure's loss does not depend on the parameters: its graph is cut. Remove "
                "any .detach(), .item() or no_grad, and compute it inside the closure."
            )

    def _reaches(self, outputs: list[Tensor], leaves: Sequence[Tensor] | None = None) -> bool:
        wanted = set(map(id, self.variables.parameters if leaves is None else leaves))
        met = (getattr(node, "variable", None) for node in graph_nodes(outputs))
        return not wanted.isdisjoint(map(id, outputs)) or not wanted.isdisjoint(map(id, met))

    def _layout(self, observed: list[Observation], first: bool) -> ResidualLayout | None:
        """Return a call's residuals, which must be those of the step's earlier calls."""
        like = torch.zeros(0, dtype=self.variables.dtype, device=self.variables.device)
        layout = (
            ResidualLayout(observed, like, self.ranks)
            if any(o.residuals for o in observed)
            else None
        )
        known, found = ({} if own is None else own.shapes for own in (self.layout, layout))
        if not first and list(known) != list(found):
            changed = known.keys() ^ found.keys() or found.keys()
            names = sorted(observation.describe(("residual", name)) for name in changed)
            raise ValueError(
                f"The closure observed {names} in only some of one step's calls, or in another "
                "order. OLF calls it several times, and needs the same residuals from each."
            )
        if layout is not None:
            layout.check(known)
        return layout

    def _flat_constraints(self, observed: list[Observation]) -> Tensor:
        """Return this rank's share of the constraints: its mean over the ranks is their value."""
        like = torch.zeros(0, dtype=self.variables.dtype, device=self.variables.device)
        parts = observation.grouped(seen.constraints for seen in observed)
        if changed := sorted(map(observation.describe, parts.keys() ^ self.shapes.keys())):
            raise ValueError(
                f"The closure observed {changed} in only some of one step's calls. OLF calls it "
                "several times, and needs the same constraints from each."
            )
        if not parts:
            return like
        for seen in observed:
            observation.check_shapes(seen.constraints, self.shapes)
        totals, counts = zip(*(observation.tally(parts[k], like) for k in self.shapes), strict=True)
        (count,) = self.ranks.average([torch.cat([c.flatten() for c in counts])])
        self.seen = count > 0
        return torch.cat([total.flatten() for total in totals]) / count.where(self.seen, 1.0)


def _parse_returned(returned: Any) -> Observation:
    if returned is None:
        raise TypeError("The closure returned None. It must return its loss, or opt.observe(...).")
    if isinstance(returned, Mapping) and not all(isinstance(name, str) for name in returned):
        raise TypeError("The closure returned a dict whose keys are not the players' names.")
    return observation.parse(returned)
