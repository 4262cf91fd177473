"""The user's callables as functions of one flat vector, and the gradient of their Lagrangian."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_olf.linear.jacobian import Jacobian, pull_back, recording, tracked
from torch_olf.problems import outputs
from torch_olf.problems.bounds import as_sides, read_bounds
from torch_olf.problems.context import differentiating
from torch_olf.problems.inputs import adopt
from torch_olf.problems.involvement import involved, points_around
from torch_olf.problems.mapping import RowMap
from torch_olf.problems.structure import Layout, slices, tensors_in, with_tensors

Self = TypeVar("Self", bound="Model")


class Values(NamedTuple):
    """The callables' outputs at ``x``, with their graph.

    ``own`` and ``other`` are two aliases of ``x``. Which of them each callable is given decides
    what one backward pass credits to which player.
    """

    x: Tensor
    own: Tensor
    other: Tensor
    costs: Tensor
    constraints: Tensor


class Model:
    """What the problem classes share below the stationarity vector.

    Points are tensors of shape ``(..., n)``. In a batched problem the last leading dimension is
    the batch. Any others are further points of the same problems, evaluated in one pass.
    """

    #: Whether ``costs`` holds one cost per player, and not an operator's values.
    has_costs = True
    #: Whether the Lagrangian's gradient has a symmetric Jacobian.
    symmetric = False
    #: Whether the cost is known to have a lower bound.
    bounded_below = False
    #: Whether the constraints are known to have a feasible point near any other.
    always_feasible = False
    #: Whether a NaN at the start is the user's error, and not an outcome of a run.
    refuses_bad_start = True
    #: Per variable, -1 where a single shared cost is maximised; ``None`` where none is.
    sign: Tensor | None = None
    #: Where the first player leads, which entries of ``ineq`` and ``eq`` bind the follower.
    follows: Tensor | None = None
    #: Per player with constraints of its own, a mask of those entries.
    owned: dict[int, Tensor]
    _objective: Callable[..., Any]

    def __init__(
        self,
        starts: dict[str, Any],
        limits: dict[str, Any],
        ineq: Callable[..., Any] | None,
        eq: Callable[..., Any] | None,
        args: Sequence[Any],
        batched: bool,
    ) -> None:
        self.ineq = outputs.ConstraintFunction("ineq", ineq)
        self.eq = outputs.ConstraintFunction("eq", eq)
        self.batched, self.owned = batched, {}
        self._limits, self._map = limits, RowMap()
        with recording():
            found = adopt(self._read, starts, args, batched)
        if self.refuses_bad_start and not batched:
            _require_finite({"the start": self.x0} | found)

    def _read(self, variables: list[Any], args: tuple[Any, ...]) -> dict[str, Tensor]:
        """Lay the variables flat, and return the checked outputs of one call of each callable."""
        self.args, leaves = args, tensors_in(variables)
        #: The tensors in ``args`` that have one entry per row.
        self.data = tensors_in(args) if self.batched else []
        lead = _common_rows(leaves, self.data) if self.batched else torch.Size()
        self.players = [Layout(variable, len(lead)) for variable in variables]
        self.layout = Layout(variables, len(lead))
        self.size = self.layout.size
        dtype = functools.reduce(torch.promote_types, self.layout.dtypes, torch.float32)
        #: The rounding unit of the coarsest variable, which tolerances follow.
        self.precision = max(torch.finfo(kind).eps for kind in self.layout.dtypes)
        self.x0 = torch.cat([leaf.reshape(*lead, -1).to(dtype) for leaf in leaves], -1)
        self._limits = {
            name: None if given is None else as_sides(given, name, player)
            for (name, given), player in zip(self._limits.items(), self.players, strict=True)
        }
        self.bounds = read_bounds(self._limits, self.players, self.x0)
        start = self.bounds.inside(self.x0).detach()
        x = (start[0] if self.batched else start).clone().requires_grad_()
        with differentiating(x.device):
            found = self._named_outputs(x, [tensor[0] for tensor in self.data], learn=True)
        outputs.require_graphs(found, x)
        #: The number of entries of ``ineq`` and ``eq`` together.
        self.constraint_count = self.ineq.size + self.eq.size
        return found

    def require_finite(self, x: Tensor, *, gradients: bool = False) -> None:
        """Raise an error that names the callable if one is not finite at the single point ``x``."""
        with differentiating(x.device):
            x = tracked(x)
            found = self._named_outputs(x, [], learn=False)
            suspects = list(found) if gradients else []
            # By bisection, since a backward pass for each of thousands of names takes minutes.
            while len(suspects) > 1:
                first, rest = suspects[: len(suspects) // 2], suspects[len(suspects) // 2 :]
                sound = _total_gradient([found[name] for name in first], x).isfinite().all()
                suspects = rest if sound else first
            for name in suspects:
                found[f"The gradient of {name}"] = _total_gradient([found[name]], x)
        _require_finite({"the start": x} | found)

    def _named_outputs(self, x: Tensor, data: Sequence[Tensor], learn: bool) -> dict[str, Tensor]:
        variables, args = self.layout.unflatten(x), self._arguments(data)
        found = self._costs(variables, variables, args)
        for kind in (self.ineq, self.eq):
            if kind.function is not None:
                output = kind.function(*variables, *args)
                found |= (kind if learn else copy.copy(kind)).learn(output)
        return found

    def _arguments(self, data: Sequence[Tensor]) -> Sequence[Any]:
        return with_tensors(self.args, data) if data else self.args

    def _costs(self, own: list[Any], other: list[Any], args: Sequence[Any]) -> dict[str, Tensor]:
        """Return the costs, or the operator's values, as vectors by the name of their callable."""
        return {"objective": outputs.as_cost(self._objective(*own, *args), "objective")}

    @property
    def constrained(self) -> bool:
        """Whether there is any constraint or finite bound."""
        return self.constraint_count + self.bounds.size > 0

    @functools.cached_property
    def spans(self) -> list[slice]:
        """Each player's entries of the flat variable."""
        return slices(player.size for player in self.players)

    @functools.cached_property
    def player_of(self) -> Tensor:
        """The player of each entry of the flat variable."""
        sizes = torch.tensor([player.size for player in self.players], device=self.x0.device)
        return torch.repeat_interleave(sizes, output_size=self.size)

    def select(self: Self, rows: Tensor) -> Self:
        """Return the batched problem that holds the given rows only."""
        part = copy.copy(self)
        part.x0, part.bounds = self.x0[rows], self.bounds.map(lambda tensor: tensor[rows])
        part.data = [tensor[rows] for tensor in self.data]
        part.follows = None if self.follows is None else self.follows[rows]
        return part

    def assigned(self: Self, x: Tensor | None = None) -> Self:
        """Return the problem with each constraint given to the leader or to the follower.

        That is found afresh, since ``args`` may have changed. With ``x``, the follower keeps its
        entries and gains those that involve it at that point.
        """
        if self.follows is None:
            return self

        def slopes(point: Tensor, direction: Tensor) -> Tensor:
            values = self.evaluate(tracked(self.bounds.clip(point)))
            return Jacobian(values.constraints, values.x).jvp(direction)

        fresh, known = copy.copy(self), self.follows & (x is not None)
        with differentiating(self.x0.device):
            points = map(self.bounds.inside, points_around(self.x0)) if x is None else iter([x])
            fresh.follows = involved(slopes, points, self.player_of == 1, known)
        return fresh

    def current(self: Self) -> Self:
        """Return the problem with its bounds read again: like ``args``, they may be learned."""
        if not any(tensor.requires_grad for tensor in tensors_in(self._limits)):
            return self
        fresh = copy.copy(self)
        fresh.bounds = read_bounds(self._limits, self.players, self.x0)
        return fresh

    @property
    def vectorised(self) -> bool:
        """Whether ``vmap`` has handled the callables so far."""
        return self._map.vectorised

    def detached(self: Self) -> Self:
        """Return the problem with no graph behind its bounds."""
        if not self.bounds.offset.requires_grad:
            return self
        fixed = copy.copy(self)
        fixed.bounds = self.bounds.map(Tensor.detach)
        return fixed

    def binds(self, player: Tensor) -> Tensor:
        """Return which entries of ``ineq`` and ``eq`` bind ``player``, an index (..., 1)."""
        if self.follows is not None:
            return self.follows == (player == 1)
        binds = player.new_ones(*player.shape[:-1], self.constraint_count, dtype=torch.bool)
        for owner, entries in self.owned.items():
            binds = binds & ~(entries & (player != owner))
        return binds

    def evaluate(self, x: Tensor) -> Values:
        """Call the callables at ``x``. The constraints are ``ineq`` and then ``eq``."""
        points = (x,) if len(self.players) == 1 else (x.view_as(x), x.view_as(x))
        costs, constraints = self._map(self._evaluate_one, points, self.data)
        return Values(x, points[0], points[-1], costs, constraints)

    def _evaluate_one(self, x: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        own = other = self.layout.unflatten(x)
        if len(self.players) > 1:
            other, rest = self.layout.unflatten(rest[0]), rest[1:]
        args = self._arguments(rest)
        costs = list(self._costs(own, other, args).values())
        # Constraint terms enter with a plus sign for the maximiser too, so they bypass `sign`.
        pieces = self._constraints(own if self.sign is None else other, args)
        return outputs.join(costs, x), outputs.join(pieces, x)

    def _constraints(self, variables: list[Any], args: Sequence[Any]) -> list[Tensor]:
        return self.ineq(*variables, *args) + self.eq(*variables, *args)

    def constraints_of_row(self, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        """Return the constraints at one vector, given one row of each tensor in ``data``."""
        return outputs.join(self._constraints(self.layout.unflatten(x), self._arguments(data)), x)

    def costs_of_row(self, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        """Return the costs likewise."""
        variables = self.layout.unflatten(x)
        costs = self._costs(variables, variables, self._arguments(data))
        return outputs.join(list(costs.values()), x)

    def lagrangian_gradient(self, values: Values, y: Tensor, *, create_graph: bool) -> Tensor:
        """Return F(x) + ∇c(x)ᵀy, where c is ``values.constraints``; bounds have no part.

        ``values`` must come from an ``x`` that requires grad. Its graph is kept.
        """
        _, own, other, costs, c = values
        if not self.has_costs:
            return costs + pull_back([c], [own], [y], create_graph)[0] if c.numel() else costs
        ones = torch.ones_like(costs)
        if self.sign is not None and self.follows is not None:
            # Both players' conditions are those of one Lagrangian, which the follower maximises.
            signed = torch.where(self.follows, -y, y)
            slope, forces = pull_back([costs, c], [own, other], [ones, signed], create_graph)
            return self.sign * (slope + forces)
        if self.sign is not None:
            slope, forces = pull_back([costs, c], [own, other], [ones, y], create_graph)
            return torch.addcmul(forces, self.sign, slope)
        shared = y * ~functools.reduce(torch.logical_or, self.owned.values()) if self.owned else y
        (gradient,) = pull_back([costs, c], [own], [ones, shared], create_graph)
        for player, entries in self.owned.items():
            (forces,) = pull_back([c], [own], [y * entries], create_graph)
            gradient = gradient + forces * (self.player_of == player)
        return gradient


def _common_rows(leaves: list[Tensor], data: list[Tensor]) -> torch.Size:
    """Return the batch dimension."""
    rows = {tensor.shape[:1] for tensor in leaves + data}
    if len(rows) > 1 or not leaves[0].ndim:
        raise ValueError(
            "With batched=True, every start and every tensor in args needs the same leading batch "
            f"dimension. The starts have shapes {[tuple(t.shape) for t in leaves]} and args has "
            f"{[tuple(t.shape) for t in data]}. Close over the data that the rows share."
        )
    return leaves[0].shape[:1]


def _total_gradient(values: list[Tensor], x: Tensor) -> Tensor:
    return pull_back(values, [x], [torch.ones_like(value) for value in values], False)[0]


def _require_finite(values: dict[str, Tensor]) -> None:
    if torch.cat([value.detach().flatten() for value in values.values()]).isfinite().all():
        return
    name = next(name for name, value in values.items() if not value.isfinite().all())
    where = "" if name == "the start" else " at the start"
    raise ValueError(
        f"{name} has a NaN or inf{where}. Start from a finite point where every callable is "
        "defined, or give bounds that keep the variables in their domain."
    )
