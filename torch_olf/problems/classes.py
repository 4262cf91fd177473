"""The kinds of problem. They differ only in F, the first block of S."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.linear.jacobian import recording
from torch_olf.problems.outputs import ResidualFunction, as_cost, as_tensor, join
from torch_olf.problems.problem import Problem
from torch_olf.problems.structure import tensors_in

Function = Callable[..., Any]


class Minimize(Problem):
    """The problem to minimise ``objective(x)`` with ``ineq(x) <= 0``, ``eq(x) = 0`` and bounds.

    Give it to ``solve`` or ``integrate``. Each callable is called at once, to check it.

    Args:
        objective: Returns one number. Like every callable, it also receives ``*args``.
        x0: The start: a tensor, or a list, tuple or dict of tensors. It sets dtype and device.
        ineq: Returns what must be <= 0: a tensor of any shape, or a dict of named tensors.
        eq: Returns what must be 0, in the same forms.
        bounds: ``(lower, upper)``, each ``None``, a number, or like the variable. Or as for SciPy.
        args: Further arguments of every callable.
        batched: The start and each tensor or array in ``args`` hold one problem per row.
        kkt: For the flows: ``"smoothed"``, or ``"exact"`` for the paper's unsmoothed conditions.
        eps: Their smoothing; by default 1e-6, adapted to the problem's scale and dtype.

    Raises:
        TypeError: If a callable is none, or a start or an output is not made of real numbers.
        ValueError: If a shape or the bounds do not fit, or at the start an output is not finite or
            has no gradient.

    Example:
        >>> problem = olf.Minimize(lambda x: x @ x, torch.ones(2), eq=lambda x: x.sum() - 1)
        >>> olf.solve(problem).x
        tensor([0.5000, 0.5000])
    """

    symmetric = True

    def __init__(
        self,
        objective: Function,
        x0: Any,
        *,
        ineq: Function | None = None,
        eq: Function | None = None,
        bounds: Any = None,
        args: Sequence[Any] = (),
        batched: bool = False,
        kkt: str = "smoothed",
        eps: float | None = None,
    ) -> None:
        self._objective = _callable(objective, "objective")
        super().__init__({"x0": x0}, {"bounds": bounds}, ineq, eq, args, batched, kkt=kkt, eps=eps)


class LeastSquares(Minimize):
    """The problem to minimise ½|residual(x)|², subject to constraints and bounds.

    ``solve`` takes Gauss-Newton steps on it, which reach a fit from much poorer starts than
    Newton's steps on the same objective do.

    Args:
        residual: Returns a tensor of any shape, or a dict of named tensors. Every entry counts
            alike: to weigh one, multiply it.
        x0, bounds, ineq, eq, args, batched, kkt, eps: As for ``Minimize``.

    Raises:
        TypeError: If a callable is none, or a start or an output is not made of real numbers.
        ValueError: If a shape or the bounds do not fit, or at the start an output is not finite or
            has no gradient.

    Example:
        >>> t = torch.linspace(0, 4, 9, dtype=torch.float64)
        >>> y = 3 * torch.exp(-0.5 * t)
        >>> fit = olf.LeastSquares(lambda b: b[0] * torch.exp(-b[1] * t) - y, t.new_ones(2))
        >>> olf.solve(fit).x
        tensor([3.0000, 0.5000], dtype=torch.float64)
    """

    bounded_below = True

    def __init__(
        self,
        residual: Function,
        x0: Any,
        *,
        ineq: Function | None = None,
        eq: Function | None = None,
        bounds: Any = None,
        args: Sequence[Any] = (),
        batched: bool = False,
        kkt: str = "smoothed",
        eps: float | None = None,
    ) -> None:
        residual = _callable(residual, "residual", example="A @ x - b")
        self.residual = ResidualFunction("residual", residual)
        starts, limits = {"x0": x0}, {"bounds": bounds}
        Problem.__init__(self, starts, limits, ineq, eq, args, batched, kkt=kkt, eps=eps)

    def _named_outputs(self, x: Tensor, data: Sequence[Tensor], learn: bool) -> dict[str, Tensor]:
        kind = self.residual if learn else copy.copy(self.residual)
        assert kind.function is not None
        found = kind.learn(kind.function(*self.layout.unflatten(x), *self._arguments(data)))
        if not kind.size:
            raise ValueError("residual returned no entries. It needs at least one, such as x - 1.")
        return found | super()._named_outputs(x, data, learn)

    def _costs(self, own: list[Any], other: list[Any], args: Sequence[Any]) -> dict[str, Tensor]:
        r = join(self.residual(*own, *args), self.x0)
        return {"objective": 0.5 * (r * r).sum(0, keepdim=True)}

    def residuals(self, x: Tensor) -> Tensor:
        """Return the residual, ``ineq`` and ``eq`` as one vector, at flat points ``x``."""
        return self._map(self._residuals_of_row, [x], self.data)[0]

    def _residuals_of_row(self, x: Tensor, *data: Tensor) -> tuple[Tensor]:
        variables, args = self.layout.unflatten(x), self._arguments(data)
        return (join(self.residual(*variables, *args) + self._constraints(variables, args), x),)


class Minimax(Problem):
    """The problem in which ``x`` minimises and ``y`` maximises ``objective(x, y)``.

    Args:
        objective: Returns one number. Like every callable, it receives x, y and ``*args``.
        x0, y0: The starts: each a tensor, or a list, tuple or dict of tensors.
        leader: By default the answer is an equilibrium: neither gains by moving alone, and both
            share the multipliers. With True it is a local minimum over x of the maximum over y.
            An entry of a constraint that involves y then binds y, and x foresees that. One that
            involves x alone binds x.
        bounds: For each player, ``(lower, upper)`` or ``None``.
        ineq, eq, args, batched, kkt, eps: As for ``Minimize``.

    Raises:
        TypeError: If a callable is none, or a start or an output is not made of real numbers.
        ValueError: If a shape or the bounds do not fit, or at the start an output is not finite or
            has no gradient.

    Example:
        >>> def answer(leader):
        ...     problem = olf.Minimax(
        ...         lambda x, y: x**2 + y, 2.0, 0.0, ineq=lambda x, y: y - x, leader=leader
        ...     )
        ...     return round(olf.solve(problem).x.item(), 6)
        >>> answer(leader=False), answer(leader=True)
        (0.5, -0.5)
    """

    _plural = True

    def __init__(
        self,
        objective: Function,
        x0: Any,
        y0: Any,
        *,
        leader: bool = False,
        ineq: Function | None = None,
        eq: Function | None = None,
        bounds: Any = None,
        args: Sequence[Any] = (),
        batched: bool = False,
        kkt: str = "smoothed",
        eps: float | None = None,
    ) -> None:
        self._objective = _callable(objective, "objective")
        if not isinstance(leader, bool):
            raise TypeError(
                f"leader is {leader!r}. It needs True, for the minimum over x of the maximum over "
                "y, or False, for the variational equilibrium. To let y lead, swap the variables "
                "and negate the objective."
            )
        starts, limits = {"x0": x0, "y0": y0}, _per_player(bounds, 2)
        super().__init__(starts, limits, ineq, eq, args, batched, kkt=kkt, eps=eps)
        with recording():
            self.sign = (1 - 2 * self.player_of).to(self.x0.dtype)
            if leader and self.players[1].size:
                shape = (*self.x0.shape[:-1], self.constraint_count)
                self.follows = self.x0.new_zeros(shape, dtype=torch.bool)
                self.follows = self.assigned().follows

    def _name(self, variables: list[Any]) -> tuple[Any, Any]:
        return variables[0], variables[1]

    def _unname(self, x: Any, y: Any) -> list[Any]:
        if y is None:
            raise ValueError("y is None. A Minimax state needs both players: pack(x, y).")
        return [x, y]


class Game(Problem):
    """The problem in which each player ``i`` minimises ``costs[i](*x)`` in its own ``x[i]``.

    The answer is an equilibrium: no player gains by moving alone, and all share the multipliers.

    Args:
        costs: One callable per player. Like the constraints, each receives every player's
            variable, and then ``*args``.
        x0: One start per player.
        owners: ``{name: player}`` makes a named constraint bind that player only.
        bounds: For each player, ``(lower, upper)`` or ``None``.
        ineq, eq, args, batched, kkt, eps: As for ``Minimize``.

    Raises:
        TypeError: If a callable is none, or a start or an output is not made of real numbers.
        ValueError: If a shape or the bounds do not fit, or at the start an output is not finite or
            has no gradient.

    Example:
        >>> def loss(own, rival):  # Two firms sell at the price 12 - own - rival.
        ...     return -own * (12 - own - rival)
        >>> game = olf.Game([loss, lambda a, b: loss(b, a)], [0.0, 0.0])
        >>> [round(sales.item(), 6) for sales in olf.solve(game).x]
        [4.0, 4.0]
    """

    _plural = True

    def __init__(
        self,
        costs: Sequence[Function],
        x0: Sequence[Any],
        *,
        ineq: Function | None = None,
        eq: Function | None = None,
        bounds: Any = None,
        owners: Mapping[str, int] | None = None,
        args: Sequence[Any] = (),
        batched: bool = False,
        kkt: str = "smoothed",
        eps: float | None = None,
    ) -> None:
        if not isinstance(costs, list | tuple) or not costs:
            raise TypeError(f"costs is {costs!r}. It needs a list with one callable per player.")
        if not isinstance(x0, list | tuple) or len(x0) != len(costs):
            got = f"has {len(x0)} entries" if isinstance(x0, list | tuple) else "is not a list"
            raise ValueError(
                f"x0 {got}, and there are {len(costs)} costs. Pass a list of starts, one each."
            )
        self._functions = {
            f"costs[{i}]": _callable(cost, f"costs[{i}]") for i, cost in enumerate(costs)
        }
        starts = {f"x0[{i}]": start for i, start in enumerate(x0)}
        limits = _per_player(bounds, len(costs))
        super().__init__(starts, limits, ineq, eq, args, batched, kkt=kkt, eps=eps)
        with recording():
            self._assign(owners or {})

    def _assign(self, owners: Mapping[str, int]) -> None:
        kinds = (0, self.ineq.spans()), (self.ineq.size, self.eq.spans())
        for name, player in owners.items():
            if name is None or not any(name in spans for _, spans in kinds):
                known = [*(self.ineq.names or ()), *(self.eq.names or ())]
                raise ValueError(
                    f"owners names {name!r}, but the named constraints are {known}. Return it "
                    "from ineq or eq in a dict."
                )
            if not isinstance(player, int) or not 0 <= player < len(self.players):
                raise ValueError(
                    f"owners[{name!r}] is {player!r}. It needs a player's index, from 0 to "
                    f"{len(self.players) - 1}."
                )
            if player not in self.owned:
                self.owned[player] = self.x0.new_zeros(self.constraint_count, dtype=torch.bool)
            for start, spans in kinds:
                self.owned[player][start:][spans.get(name, slice(0))] = True

    def _costs(self, own: list[Any], other: list[Any], args: Sequence[Any]) -> dict[str, Tensor]:
        return {
            name: as_cost(cost(*other[:i], own[i], *other[i + 1 :], *args), name)
            for i, (name, cost) in enumerate(self._functions.items())
        }

    def objective_of(self, costs: Tensor) -> Any:
        """Return one cost per player."""
        return costs.unbind(-1)


class VariationalInequality(Problem):
    """The problem to find a feasible x with ``operator(x)·(v - x) >= 0`` for all feasible v.

    With no constraints or bounds, that is a root: ``operator(x) = 0``.

    Args:
        operator: Returns the structure and the shapes of ``x``.
        x0, bounds, ineq, eq, args, batched, kkt, eps: As for ``Minimize``.

    Raises:
        TypeError: If a callable is none, or a start or an output is not made of real numbers.
        ValueError: If a shape or the bounds do not fit, or at the start an output is not finite or
            has no gradient.

    Example:
        >>> problem = olf.VariationalInequality(lambda x: x**3 - 8, 1.0)
        >>> round(olf.solve(problem).x.item(), 6)
        2.0
    """

    has_costs = False

    def __init__(
        self,
        operator: Function,
        x0: Any,
        *,
        ineq: Function | None = None,
        eq: Function | None = None,
        bounds: Any = None,
        args: Sequence[Any] = (),
        batched: bool = False,
        kkt: str = "smoothed",
        eps: float | None = None,
    ) -> None:
        self._operator = _callable(operator, "operator")
        super().__init__({"x0": x0}, {"bounds": bounds}, ineq, eq, args, batched, kkt=kkt, eps=eps)

    def _costs(self, own: list[Any], other: list[Any], args: Sequence[Any]) -> dict[str, Tensor]:
        output, layout = self._operator(*own, *args), self.players[0]
        sizes = [as_tensor(leaf, "operator").numel() for leaf in tensors_in(output) or [output]]
        if sorted(sizes) != sorted(layout.sizes):
            raise ValueError(
                f"operator returned tensors of {sizes} entries, and the variable has "
                f"{layout.sizes}. It needs one value per variable, in the same structure."
            )
        if isinstance(output, Tensor):
            return {"operator": output.reshape(layout.size)}
        return {"operator": layout.flatten(output, "operator", self.x0.new_empty(0))}

    def objective_of(self, costs: Tensor) -> None:
        """Return ``None``: an operator has no objective."""


def _callable(function: Any, name: str, example: str = "x.square().sum()") -> Function:
    if not callable(function):
        raise TypeError(
            f"{name} is a {type(function).__name__}. It needs a callable of the variables, such as "
            f"lambda x: {example}."
        )
    return function


def _per_player(bounds: Any, players: int) -> dict[str, Any]:
    if bounds is None:
        bounds = [None] * players
    if not isinstance(bounds, list | tuple) or len(bounds) != players:
        raise ValueError(
            f"bounds is {bounds!r}. It needs one pair (lower, upper), or None, for each of the "
            f"{players} players, such as [(0, None)] * {players}."
        )
    return {f"bounds[{i}]": pair for i, pair in enumerate(bounds)}
