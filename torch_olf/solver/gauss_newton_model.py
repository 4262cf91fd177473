"""A least-squares problem to first order, and its steps within the bounds."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.fit_jacobian import FitJacobian
from torch_olf.linear.jacobian import Jacobian, tracked
from torch_olf.problems.classes import LeastSquares
from torch_olf.solver.fit_backend import FitBackend

#: The norm of a broken constraint's row, where the residual's Jacobian has columns up to norm 1.
PENALTY = 10.0
#: The share of the way to a bound that a step may go. On the bound, other variables may be idle.
TO_BOUNDARY = 0.995
#: The most times that a step is found again, without the variables that a bound has stopped.
ROUNDS = 3


class Trial(NamedTuple):
    """A point, with its residual and its cost, which is inf where it is not defined."""

    x: Tensor
    r: Tensor
    cost: rw.Number

    def where(self, rows: rw.Flag, other: "Trial") -> "Trial":
        """Return this point in the given rows, and ``other`` elsewhere."""
        return Trial(*(rw.where(rows, a, b) for a, b in zip(self, other, strict=True)))


class Step(NamedTuple):
    """A step in scaled variables, the solver and the damping that gave it, and whom bounds stop."""

    moves: Tensor
    solver: FitJacobian
    damping: float | Tensor
    damped: rw.Flag
    stopped: Tensor


class GaussNewtonModel:
    """The model at ``x``, in variables that are scaled by the norms of their columns.

    Each constraint's violation is one more residual, which brings x near enough for its multiplier
    to be told. A bound has no part until a step would cross it.

    Attributes:
        norms: The largest norm that each column of the residual's Jacobian has had.
        scaled_size: The norm of x times those.
    """

    def __init__(
        self, problem: LeastSquares, backend: FitBackend, x: Tensor, norms: Tensor
    ) -> None:
        self.problem, self.bounds, size = problem, problem.bounds, problem.residual.size
        values = problem.residuals(leaf := tracked(x))
        (J, finite), values = backend.build(Jacobian(values, leaf)), values.detach()
        self.defined = finite & rw.finite(rw.dot(values, values))
        self.norms = norms.maximum(J.column_norms(size))
        self._weights = self.norms.masked_fill(self.norms == 0, 1.0)
        self.scaled_size, self._J = rw.norm(self._weights * x), J.scaled(None, 1 / self._weights)
        self._factors, self._held = values[..., size:], torch.zeros_like(x, dtype=torch.bool)
        if problem.constraint_count:
            self._weigh_constraints(values)
        self.here = self._trial(x, values)
        if self.bounds.size:
            self._measure_room()
        self._solver = self._without(self._held)

    def _weigh_constraints(self, values: Tensor) -> None:
        """Give each constraint its factor, and drop the rows of the inequalities that hold."""
        size, count = self.problem.residual.size, self.problem.ineq.size
        self._factors = (PENALTY / self._J.row_norms()[..., size:]).nan_to_num_(0.0, 0.0)
        factors = torch.constant_pad_nd(self._factors, (size, 0), 1.0)
        factors[..., size : size + count] *= values[..., size : size + count] > 0
        self._J = self._J.scaled(factors, None)

    def _measure_room(self) -> None:
        """Find how far each variable may move, and hold those that push against their bound."""
        (x, r, _), bounds = self.here, self.bounds
        down, up = (
            (side - x) * self._weights * TO_BOUNDARY for side in (bounds.lower, bounds.upper)
        )
        self._room, self._gradient = (down, up), self._J.vjp(r)
        gap = torch.where(self._gradient > 0, -down, up)
        self._held = gap <= self.problem.precision**0.5 * rw.norm(r)

    def _without(self, stopped: Tensor) -> FitJacobian:
        return self._J.scaled(None, ~stopped) if self.bounds.size else self._J

    def _trial(self, x: Tensor, r: Tensor) -> Trial:
        problem = self.problem
        if problem.constraint_count:
            r, g, h = r.split([problem.residual.size, problem.ineq.size, problem.eq.size], -1)
            r = torch.cat([r, torch.cat([g.relu(), h], -1) * self._factors], -1)
        cost = 0.5 * rw.dot(r, r)
        return Trial(x, r, rw.where(rw.finite(cost), cost, torch.inf))

    def step(self, radius: rw.Number) -> Step:
        """Return the step within ``radius``. Where a bound stops a variable, the others make up."""
        step = _within(self._solver, self.here.r, radius, self._held)
        if not self.bounds.size:
            return step
        moves = step.moves * ~self._held
        for _ in range(ROUNDS):
            allowed = moves.clamp(*self._room)
            if not (crossing := (allowed - moves).abs() > 0).any():
                break
            stopped = step.stopped | crossing
            r = self.here.r + self._J.jvp(allowed * stopped)
            step = _within(self._without(stopped), r, radius, stopped)
            moves = torch.where(stopped, allowed, step.moves)
        return step._replace(moves=moves.clamp(*self._room))

    def visit(self, moves: Tensor) -> Trial:
        """Evaluate the point that scaled ``moves`` lead to, short of the bounds."""
        moves = moves.clamp(*self._room) if self.bounds.size else moves
        x = self.bounds.clip(torch.addcdiv(self.here.x, moves, self._weights))
        with torch.no_grad():
            return self._trial(x, self.problem.residuals(x))

    def change(self, moves: Tensor) -> tuple[Tensor, rw.Number]:
        """Return the change of the residual under scaled ``moves``, and the drop of the cost."""
        change = self._J.jvp(moves)
        return change, -rw.dot(change, self.here.r.add(change, alpha=0.5))

    def shares(self, moves: Tensor) -> tuple[rw.Number, rw.Number]:
        """Return the drop as a share of the cost, and the largest move as one of its variable."""
        x, _, cost = self.here
        drop = abs(self.change(moves)[1]) / rw.maximum(cost, torch.finfo(x.dtype).tiny)
        return drop, rw.largest((moves / (self._weights * x)).nan_to_num_(0.0))

    def multipliers(self, step: Step) -> Tensor:
        """Return an estimate of (λ, μ)."""
        general = self.here.r[..., self.problem.residual.size :] * self._factors
        if not self.bounds.size:
            return general
        forces = self._gradient * self._weights * step.stopped
        return self.problem.interleave(general, self.bounds.join(forces.relu(), (-forces).relu()))


def _within(solver: FitJacobian, r: Tensor, radius: rw.Number, stopped: Tensor) -> Step:
    moves, damping, damped = solver.within(r, radius)
    return Step(moves, solver, damping, damped, stopped)
