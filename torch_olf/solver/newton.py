"""The damped Newton step on the optimality conditions, with bounds eliminated by structure."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import deadline
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import HUGE, KKTSystem, Solve
from torch_olf.problems.problem import Problem
from torch_olf.solver.iterate import CONSTRAINT_SLOPE, Iterate

#: The search for a shift that makes the curvature right, after Wächter and Biegler (2006).
SHIFT_DECAY, SHIFT_GROWTH, SHIFT_TRIES = 3.0, 8.0, 40
#: A step this many times longer than expected comes from a matrix that is singular to rounding.
ABSURD = 1e8
#: A prediction that is off by this many rounding units of its terms is exact.
ROUNDING = 100


def least_dual(x: Tensor, w: Tensor) -> rw.Number:
    """Return the dual regularisation of a constraint that must hold: it may depend on others.

    It fades as the multipliers grow, or it would keep them from getting where they must.
    """
    size = CONSTRAINT_SLOPE * rw.maximum(rw.largest(x), 1.0)
    return torch.finfo(x.dtype).eps ** 0.75 * size / rw.maximum(rw.largest(w), size)


class Diagonals:
    """The diagonals of the KKT system, from one dual regularisation per entry of (λ, μ).

    A bound has one variable, so it only adds to the diagonal. One with none fixes it.
    """

    def __init__(
        self,
        problem: Problem,
        dual: Tensor,
        at: tuple[Tensor, Tensor],
        active: Tensor | None = None,
    ) -> None:
        self.problem, bounds = problem, problem.bounds
        self.dual, of_bounds = problem.separate(dual)
        fixing = active is not None or bounds.size > bounds.inequalities
        self.primal = torch.zeros_like(problem.x0)
        self._free: Tensor | None = None
        if problem.eq.size or (active is not None and problem.ineq.size):
            self.dual = torch.where(self.dual == 0, least_dual(*at), self.dual)
        if bounds.size:
            self._weights = of_bounds.reciprocal().clamp_(max=HUGE)
            self.primal.index_add_(-1, bounds.index, self._weights * bounds.present)
            if fixing:
                self._free = self.primal < HUGE
                self._weights = self._weights * (self._weights < HUGE)
            if active is not None:
                held = (problem.separate(active)[1] & bounds.present).to(dual.dtype)
                self._free = torch.zeros_like(self.primal).index_add_(-1, bounds.index, held) == 0

    def solve(
        self, solver: Solve, R: Tensor, r: Tensor, rtol: rw.Number
    ) -> tuple[Tensor, Tensor, rw.Flag]:
        """Return the step (dx, dw) that cancels R and r, and whether its curvature was right."""
        problem, bounds = self.problem, self.problem.bounds
        if not bounds.size:
            return solver(-R, -r, rtol)
        general, of_bounds = problem.separate(r)
        dx, dy, right = solver(
            bounds.add_forces(R, self._weights * of_bounds).neg_(), -general, rtol
        )
        if self._free is not None:
            dx = dx * self._free
        moved = torch.addcmul(of_bounds, bounds.sign, dx.index_select(-1, bounds.index))
        return dx, problem.interleave(dy, self._weights * moved), right


class NewtonStep(NamedTuple):
    """A Newton step, the shift that it took, and the solver that gave it."""

    dx: Tensor
    dw: Tensor
    shift: rw.Number
    solver: Solve
    diagonals: Diagonals


def newton_step(
    system: KKTSystem,
    diagonals: Diagonals,
    residuals: tuple[Tensor, Tensor],
    shifts: tuple[rw.Number, rw.Number],
    rtol: rw.Number,
    reach: rw.Number,
    shares: Tensor | None = None,
    monotone: rw.Flag = False,
) -> NewtonStep:
    """Return the step with about the least shift of H that gives each player positive curvature.

    ``shifts`` holds the least shift to use, and the one that the last such step needed. With
    none to go by, the first shift to be tried aims for a step of length ``reach``. Each variable
    takes the whole shift, or its entry of ``shares``, and in a minimisation no less than the least.
    In the rows that must be ``monotone``, the shift also makes all of H positive.
    """
    (shift, last), floor = shifts, shifts[0] * diagonals.problem.symmetric
    for _ in range(SHIFT_TRIES):
        deadline.check()
        primal = diagonals.primal
        if rw.some(shift > 0):
            primal = primal + (shift if shares is None else rw.maximum(shift * shares, floor))
        right, solver = system.factor(primal, diagonals.dual)
        if rw.some(monotone & right):
            right = right & (rw.no(monotone) | system.is_monotone(primal, diagonals.dual))
        if rw.every(right):
            dx, dw, right = diagonals.solve(solver, *residuals, rtol)
            right = right & (rw.largest(dx) < ABSURD * reach)
            if rw.every(right):
                return NewtonStep(dx, dw, shift, solver, diagonals)
        # Near a solution that is not isolated, a shift of the residual's size keeps Newton's rate.
        size = rw.maximum(rw.largest(residuals[0]), diagonals.problem.precision)
        first = rw.where(last > 0, rw.minimum(last / SHIFT_DECAY, size), size / reach)
        shift = rw.where(right, shift, rw.where(shift < first, first, shift * SHIFT_GROWTH))
    dx, dw, solved = diagonals.solve(solver, *residuals, rtol)
    # A row that has no step stays where it is, and counts as having failed.
    return NewtonStep(
        rw.where(right & solved, dx, torch.zeros_like(dx)),
        rw.where(right & solved, dw, torch.zeros_like(dw)),
        shift,
        solver,
        diagonals,
    )


def predicted(system: KKTSystem, before: Iterate, after: Iterate) -> rw.Flag:
    """Return whether the linearisation at ``before`` gives the residuals at ``after`` exactly."""
    if (stored := system.stored) is None:
        return rw.constant(False, before.x)
    problem, dx = before.problem, after.x - before.x
    dy, of_bounds = problem.separate(after.w - before.w)
    (expected, along), rounding = stored.response(dx), ROUNDING * problem.precision
    size = rw.largest(expected) + rw.largest(before.R) + rw.largest(before.w) + rw.largest(dx)
    if problem.constraint_count:
        expected = expected + stored.forces(dy)
    if problem.bounds.size:
        expected = problem.bounds.add_forces(expected, of_bounds)
    miss = rw.largest(after.R - before.R - expected)
    if problem.constraint_count:
        first, last = (problem.separate(end.c)[0] for end in (before, after))
        terms = first.abs() + stored.row_sizes * rw.total(after.x.abs())
        miss = miss + rw.largest((last - first - along).abs_().sub_(terms, alpha=rounding).relu_())
        size = size + rw.norm(stored.row_sizes * dy)
    level = (1 + system.size) * rw.largest(after.x) + rw.largest(after.w) + size
    return miss <= rounding * level
