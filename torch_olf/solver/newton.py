"""The damped Newton step on the optimality conditions, with bounds eliminated by structure."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.saddle import HUGE, DenseSaddle, Saddle, Solve
from torch_olf.problems.local import Local
from torch_olf.problems.problem import Problem

#: The search for a shift that makes the curvature right, after Wächter and Biegler (2006).
SHIFT_DECAY, SHIFT_GROWTH, SHIFT_TRIES = 3.0, 8.0, 40
#: A step this many times longer than expected comes from a matrix that is singular to rounding.
ABSURD = 1e8


def equality_slack(problem: Problem) -> float:
    """Return the slack of a constraint that must hold: enough to survive dependent constraints."""
    return float(torch.finfo(problem.x0.dtype).eps ** 0.75)


class System:
    """The system of ``linear.saddle`` with one slack per entry of (λ, μ), bounds included.

    A bound has one variable, so it only adds to the diagonal. One with no slack fixes it.
    """

    def __init__(self, problem: Problem, slack: Tensor, fixing: bool) -> None:
        self.problem, bounds = problem, problem.bounds
        self.slack, of_bounds = problem.separate(slack)
        self.diagonal = torch.zeros_like(problem.x0)
        self._free: Tensor | None = None
        if problem.eq.size or (fixing and problem.ineq.size):
            self.slack = self.slack.masked_fill(self.slack == 0, equality_slack(problem))
        if bounds.size:
            self._weights = of_bounds.reciprocal().clamp_(max=HUGE)
            self.diagonal.index_add_(-1, bounds.index, self._weights * bounds.present)
            if fixing:
                self._free = self.diagonal < HUGE
                self._weights = self._weights * (self._weights < HUGE)

    def solve(
        self, solver: Solve, R: Tensor, r: Tensor, rtol: rw.Number
    ) -> tuple[Tensor, Tensor, rw.Flag]:
        """Return the step (dx, dw) that cancels the residuals R and r, and the solver's verdict."""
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


class Step(NamedTuple):
    """A Newton step, the shift that it took, and the solver that gave it."""

    dx: Tensor
    dw: Tensor
    shift: rw.Number
    solver: Solve


def newton_step(
    saddle: Saddle,
    system: System,
    residuals: tuple[Tensor, Tensor],
    shifts: tuple[rw.Number, rw.Number],
    rtol: rw.Number,
    reach: rw.Number,
) -> Step:
    """Return the step with about the least shift of H that gives each player positive curvature.

    ``shifts`` holds the least shift to use, and the one that the last such step needed. With
    none to go by, the first shift to be tried aims for a step of length ``reach``.
    """
    shift, last = shifts
    for _ in range(SHIFT_TRIES):
        right, solver = saddle.factor(
            system.diagonal + shift if rw.some(shift > 0) else system.diagonal, system.slack
        )
        if rw.every(right):
            dx, dw, right = system.solve(solver, *residuals, rtol)
            right = right & (rw.largest(dx) < ABSURD * reach)
            if rw.every(right):
                return Step(dx, dw, shift, solver)
        # Near a solution that is not isolated, a shift of the residual's size keeps Newton's rate.
        size = rw.maximum(rw.largest(residuals[0]), system.problem.precision)
        first = rw.where(last > 0, rw.minimum(last / SHIFT_DECAY, size), size / reach)
        shift = rw.where(right, shift, rw.where(shift < first, first, shift * SHIFT_GROWTH))
    dx, dw, solved = system.solve(solver, *residuals, rtol)
    # A row that has no step stays where it is, and counts as having failed.
    return Step(
        rw.where(right & solved, dx, torch.zeros_like(dx)),
        rw.where(right & solved, dw, torch.zeros_like(dw)),
        shift,
        solver,
    )


def predicted(saddle: Saddle, before: Local, after: Local) -> rw.Flag:
    """Return whether the linearisation at ``before`` gives the residuals at ``after`` exactly."""
    if not isinstance(saddle, DenseSaddle):
        return rw.constant(False, before.x)
    problem, dx = before.problem, after.x - before.x
    dy, of_bounds = problem.separate(after.w - before.w)
    expected, c = rw.times(saddle.H, dx), problem.separate(after.c - before.c)[0]
    size = rw.largest(expected) + rw.largest(before.R) + rw.largest(before.w) + rw.largest(dx)
    if problem.constraint_count:
        expected = expected + rw.times(saddle.B.mT, dy)
    if problem.bounds.size:
        expected = problem.bounds.add_forces(expected, of_bounds)
    miss = rw.largest(after.R - before.R - expected) + rw.largest(c - rw.times(saddle.J, dx))
    level = (1 + saddle.size) * rw.largest(after.x) + rw.largest(after.w) + size
    return miss <= 100 * problem.precision * level
