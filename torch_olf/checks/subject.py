"""What the judge needs of the thing that it judges, and how a ``Problem`` provides that."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear.jacobian import tracked
from torch_olf.linear.kkt.choice import Backend
from torch_olf.linear.kkt.system import Follower, KKTSystem, Players, Recorded, Scale
from torch_olf.problems.problem import Problem

#: The entries of the points that go through a problem's callables in one pass.
PASS_ENTRIES = 2**16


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
    try:
        if len(points[0]) > 1:
            return list(call(*points))
        return [part[None] for part in call(*(stack[0] for stack in points))]
    except torch.OutOfMemoryError:
        raise
    except (ArithmeticError, AssertionError, RuntimeError, ValueError):
        if len(points[0]) > 1:
            return _in_passes(call, like, points, 1)
        return [torch.full_like(part[None], math.nan) for part in like]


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
        values, y = self.problem.evaluate(tracked(x)), tracked(y)
        gradient = self.problem.lagrangian_gradient(values, y, create_graph=True)
        recorded = Recorded(gradient, values.constraints, values.x, y, self.players)
        backend = self._backend or backend_for(self.problem, "auto")
        return backend.build(recorded, Scale(1.0, torch.ones_like(y)))

    def binds(self, player: Tensor) -> Tensor | bool:
        return self.problem.binds(player) if self.players.owners else super().binds(player)


def players_of(problem: Problem) -> Players:
    """Return whose curvature counts in ``problem``."""
    count = len(problem.players) if problem.has_costs else 0
    of = problem.player_of if count > 1 else None
    follows = problem.follows
    follower = None if follows is None else Follower(problem.player_of == 1, follows)
    return Players(count, of, problem.symmetric, bool(problem.owned), follower)


def backend_for(problem: Problem, choice: str) -> Backend:
    """Return the ``linear_solver`` of that name for ``problem``."""
    return Backend(choice, problem.x0, problem.constraint_count, len(problem.players))
