"""What the stages of one solve share: its limits, its linear algebra and its reporting."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.saddle import DenseSaddle, Saddle
from torch_olf.linear.saddle_krylov import Effort
from torch_olf.problems.local import Local, Scale, complementarity, fits_dense, prefers_dense
from torch_olf.problems.problem import Problem
from torch_olf.problems.report import Reading, read, summarise
from torch_olf.results import Status
from torch_olf.solver.state import Stage, State

#: A dense step with n variables costs about as much as (n / this)² products, and at most n / that.
DENSE_SIZE, VARIABLES_PER_PRODUCT = 55, 6
#: Scaled costs below minus this, or variables beyond it, have diverged. In float32 it is less.
DIVERGED = 1e20

#: Receives the rows of a batch that took a step (``None`` for all) and their states z.
Observer = Callable[[Tensor | None, Tensor], None]


class Nearby(NamedTuple):
    """A point, and a linearisation that was made at some distance from it."""

    local: Local
    saddle: Saddle
    distance: rw.Number


class Algebra:
    """The choice between dense and matrix-free steps, which ``"auto"`` may revise."""

    def __init__(self, problem: Problem, choice: str) -> None:
        self.choice, self.effort = choice, Effort()
        self.dense = choice == "dense" or (choice == "auto" and prefers_dense(problem))

    def linearise(self, local: Local) -> Saddle:
        """Return the linearised conditions at ``local``."""
        n = local.problem.size
        dense_cost = min((n / DENSE_SIZE) ** 2, n / VARIABLES_PER_PRODUCT)
        if self.choice == "auto" and self.effort.hardest > dense_cost:
            self.dense = self.dense or fits_dense(local.problem)
        return local.linearise(None if self.dense else self.effort)


class Context:
    """One solve, seen from some of its rows.

    Attributes:
        tol: The bound on the residuals' norm.
        lenient: Whether the rounding floor may stand in for a ``tol`` that lies below it.
        nearby: The last step's end and linearisation, if it ended the polish.
        first: The dense linearisation at the start, in the user's units.
    """

    def __init__(
        self,
        problem: Problem,
        tol: float | None,
        max_steps: int,
        deadline: float,
        algebra: Algebra,
        observer: Observer | None = None,
    ) -> None:
        self.problem, self.algebra, self.observer = problem, algebra, observer
        self.lenient = tol is None
        self.tol = default_tolerance(problem) if tol is None else tol
        self.max_steps, self.deadline = max_steps, deadline
        self.pinned = problem.bounds.size > problem.bounds.inequalities
        self.rows: Tensor | None = None
        self.first: DenseSaddle | None = None
        self.far = min(DIVERGED, torch.finfo(problem.x0.dtype).max ** 0.4)
        self.nearby: Nearby | None = None
        self._last: Local | None = None

    def select(self, rows: Tensor) -> Context:
        """Return the context of some rows of the batch."""
        part = copy.copy(self)
        part.problem, part.rows, part._last = self.problem.select(rows), rows, None
        part.first = self.first and self.first.select(rows)
        return part

    def at(self, state: State, x: Tensor, w: Tensor) -> Local:
        """Return the problem at a point, with R; the last point is not evaluated again."""
        last = self._recall(x, w)
        return last or Local(self.problem, state.scale, x, w).differentiate(
            twice=self.curved(state)
        )

    def _recall(self, x: Tensor, w: Tensor) -> Local | None:
        last = self._last
        return last if last is not None and last.x is x and last.w is w else None

    def read(self, state: State, z: Tensor) -> Reading:
        """Return the reading of the state's point, which is z in the user's units."""
        last, problem = self._recall(state.x, state.w), self.problem
        if last is None:
            return read(problem, z)
        c = last.c / last.scale.entries(problem) if problem.constraint_count else last.c
        return summarise(problem, last.R / last.scale.costs, c, z[..., problem.size :], last.costs)

    def curved(self, state: State) -> bool:
        """Return whether the next step needs second derivatives of its own."""
        return self.first is None or not rw.every(state.quadratic)

    def linearise(self, state: State, local: Local) -> Saddle:
        """Return the linearised conditions, which a quadratic problem computes only once."""
        if self.first is None or self.curved(state):
            return self.algebra.linearise(local)
        return self.first.scaled(*state.scale)

    def error(self, state: State, local: Local) -> rw.Number:
        """Return the norm of the unsmoothed residuals, as ``tol`` judges it.

        That is in the user's units, or in the problem's own where those are smaller: else a tiny
        objective or constraint would pass anywhere.
        """
        error = rw.norm(local.R) * state.strictness
        if not self.problem.constrained:
            return error
        w, c = local.w * state.multiplier_units, local.c * state.constraint_units
        rest = rw.norm(complementarity(w, c, self.problem.inequality_count))
        return (error * error + rest * rest) ** 0.5

    def remember(self, local: Local) -> None:
        """Keep ``local`` for :meth:`at`."""
        self._last = local

    def exhausted(self, state: State) -> bool:
        """End the rows that have no steps or time left, and return whether there were any."""
        spent = (state.steps >= self.max_steps) | (time.monotonic() >= self.deadline)
        state.update(spent, stage=Stage.DONE, status=Status.LIMIT_REACHED)
        return rw.some(spent)

    def record(self, state: State, local: Local) -> None:
        """Count a step that ended at ``local``, and report it."""
        self._last, state.x, state.w = local, local.x, local.w
        state.steps = state.steps + 1
        if self.observer is not None:
            self.observer(self.rows, flat_state(self.problem, state.scale, local.x, local.w))


def default_tolerance(problem: Problem) -> float:
    """Return 1e-9 in float64 and 1e-5 in float32, and 10 rounding units below that."""
    return 1e-9 if problem.precision < 1e-10 else max(1e-5, 10 * problem.precision)


def flat_state(problem: Problem, scale: Scale, x: Tensor, w: Tensor) -> Tensor:
    """Return z, in the user's units."""
    return torch.cat([x, w * scale.entries(problem) / scale.costs], -1) if w.numel() else x
