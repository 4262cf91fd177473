"""What the judge needs of the thing that it judges, and how a ``Problem`` provides that."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_olf.devices import out_of_memory
from torch_olf.linear import deadline
from torch_olf.linear.jacobian import generic, tracked
from torch_olf.linear.kkt.choice import Backend
from torch_olf.linear.kkt.system import Follower, KKTSystem, Players, Recorded, Scale
from torch_olf.problems.problem import Problem

#: The entries of the points that go through a problem's callables in one pass.
PASS_ENTRIES = 2**16
#: A generic point lies this far from the start, as a share of each variable or of 1.
GENERIC = 1e-2

Found = TypeVar("Found")


class Sample(NamedTuple):
    """What the callables give at a point, or at a stack of points.

    Attributes:
        costs: Each player's cost; a single zero for an operator, which has none.
        c: The inequalities, and then the equalities. Bounds have no part in a sample.
        gradient: The gradient of the Lagrangian.
        F: The part of it that is not the constraints'. At the point under judgement, only an
            operator's is read.
    """

    costs: Tensor
    c: Tensor
    gradient: Tensor
    F: Tensor


class Subject(abc.ABC):
    """Costs and constraints as functions of a flat x, with vectors as in ``rowwise``.

    Attributes:
        start: Where the user started, which tells the magnitude of each variable.
        box: The lower and upper bounds, or ``None``.
        precision: The rounding unit of the variables.
        inequalities: How many of the constraints are inequalities.
        players: Whose curvature counts. A leader is player 0, and its follower player 1.
        together: How many points :meth:`values` and :meth:`sample` can take as a stack.
        replayed: Whether each call is given the same random numbers.
        bounded_below: Whether the cost is known to have a lower bound.
    """

    start: Tensor
    box: tuple[Tensor, Tensor] | None
    precision: float
    inequalities: int
    players: Players
    together, replayed, bounded_below = 1, False, False

    @abc.abstractmethod
    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the costs and the constraints."""

    @abc.abstractmethod
    def sample(self, x: Tensor, y: Tensor) -> Sample:
        """Return them with the gradients, under the multipliers ``y``."""

    @abc.abstractmethod
    def linearise(self, x: Tensor, y: Tensor) -> KKTSystem:
        """Return the linearised conditions."""

    def binds(self, player: Tensor) -> Tensor | bool:
        """Return which constraints bind ``player``, an index (..., 1)."""
        if (follower := self.players.follower) is None:
            return True
        return follower.constraints == (player == 1)

    def signs(self, player: Tensor) -> Tensor | bool:
        """Return the factor of each constraint's term in ``player``'s Lagrangian."""
        if (follower := self.players.follower) is None:
            return self.binds(player)
        return torch.where(follower.constraints & (player == 0), -1, 1)

    def clip(self, x: Tensor) -> Tensor:
        """Return the nearest point within the bounds."""
        return x if self.box is None else x.clamp(*self.box)

    def survey(
        self, call: Callable[..., tuple[Tensor, ...]], like: tuple[Tensor, ...], *points: Tensor
    ) -> list[Tensor]:
        """Return :meth:`values` or :meth:`sample` for each entry of the stacks ``points``.

        The user never asked for these points. So where a callable refuses one, as a distribution
        refuses a negative scale, the result is NaN in the shapes of ``like``.
        """
        return _in_passes(call, like, points, self.together)


def _in_passes(
    call: Callable[..., Sequence[Tensor]],
    like: Sequence[Tensor],
    points: Sequence[Tensor],
    count: int,
) -> list[Tensor]:
    if len(points[0]) > count:
        parts = zip(*(stack.split(count) for stack in points), strict=True)
        passes = [_in_passes(call, like, part, count) for part in parts]
        return [torch.cat(column) for column in zip(*passes, strict=True)]
    deadline.check()
    if len(points[0]) > 1:
        return list(unless_refused(lambda: call(*points)) or _in_passes(call, like, points, 1))
    found = unless_refused(lambda: call(*(stack[0] for stack in points)))
    return [part[None] for part in found or (torch.full_like(part, math.nan) for part in like)]


class ProblemSubject(Subject):
    """A problem before the judge. Grad must be enabled."""

    def __init__(self, problem: Problem, backend: Backend | None = None) -> None:
        self.problem, self._backend, bounds = problem, backend, problem.bounds
        self.box = (bounds.lower, bounds.upper) if bounds.size else None
        self.start, self.precision = bounds.clip(problem.x0), problem.precision
        self.inequalities, self.players = problem.ineq.size, players_of(problem)
        self.together = max(PASS_ENTRIES // problem.x0.numel(), 1)
        self.bounded_below = problem.bounded_below

    def values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            values = self.problem.evaluate(x)
        return self.per_player(values.costs), values.constraints

    def per_player(self, costs: Tensor) -> Tensor:
        """Return the problem's ``costs`` as a sample has them."""
        if not self.problem.has_costs:
            return torch.zeros_like(costs[..., :1])
        return costs if self.problem.sign is None else torch.cat([costs, -costs], -1)

    def sample(self, x: Tensor, y: Tensor) -> Sample:
        problem = self.problem
        values = problem.evaluate(tracked(x))
        F = gradient = problem.lagrangian_gradient(values, y, create_graph=False).detach()
        if y.any():
            alone = values._replace(constraints=values.constraints.detach())
            F = problem.lagrangian_gradient(alone, y, create_graph=False).detach()
        costs = self.per_player(values.costs.detach())
        return Sample(costs, values.constraints.detach(), gradient, F)

    def linearise(self, x: Tensor, y: Tensor) -> KKTSystem:
        backend = self._backend or backend_for(self.problem, "auto")
        return backend.build(record(self.problem, x, y), Scale(1.0, torch.ones_like(y)))

    def binds(self, player: Tensor) -> Tensor | bool:
        return self.problem.binds(player) if self.players.owners else super().binds(player)


def players_of(problem: Problem) -> Players:
    """Return whose curvature counts in ``problem``."""
    count = len(problem.players) if problem.has_costs else 0
    of = problem.player_of if count > 1 else None
    follows = problem.follows
    follower = None if follows is None else Follower(problem.player_of == 1, follows)
    owner = sum((player + 1) * own for player, own in problem.owned.items()) - 1
    owners = owner if isinstance(owner, Tensor) else None
    return Players(count, of, problem.symmetric, bool(problem.owned), follower, owners)


def record(problem: Problem, x: Tensor, y: Tensor) -> Recorded:
    """Return the Lagrangian's gradient under the multipliers ``y``, with its graph."""
    values, y = problem.evaluate(tracked(x)), tracked(y)
    gradient = problem.lagrangian_gradient(values, y, create_graph=True)
    return Recorded(gradient, values.constraints, values.x, y, players_of(problem))


def generic_point(problem: Problem, x: Tensor) -> Tensor:
    """Return a point near ``x``, and inside the bounds as it is, where nothing is 0 by chance."""
    bounds, moves = problem.bounds, generic(x[(0,) * (x.ndim - 1)], 0)
    moves = x.abs().clamp_(min=1).mul_(GENERIC).mul_(moves)
    if bounds.size:  # Half of the room, which keeps the move's random size.
        room = torch.where(moves > 0, bounds.upper - x, x - bounds.lower)
        moves = moves * (room / (3 * GENERIC * x.abs().clamp_(min=1))).clamp_(max=1)
    return x + moves


def unless_refused(call: Callable[[], Found]) -> Found | None:
    """Return ``call()``, or None if a callable refuses a point that the user never asked for."""
    try:
        return call()
    except (ArithmeticError, AssertionError, RuntimeError, ValueError) as error:
        if out_of_memory(error):
            raise
        return None


def _record_anywhere(problem: Problem) -> Recorded | None:
    """Record the problem at a generic point, unless it is not defined there."""
    x = generic_point(problem, problem.bounds.inside(problem.x0))
    y = generic(x.new_empty(*x.shape[:-1], problem.constraint_count), 2)
    found = unless_refused(lambda: record(problem, x, y))
    return found if found is not None and found.gradient.isfinite().all() else None


def backend_for(problem: Problem, choice: str) -> Backend:
    """Return the ``linear_solver`` of that name for ``problem``."""
    probe = functools.partial(_record_anywhere, problem)
    return Backend(choice, problem.x0, problem.constraint_count, len(problem.players), probe)
