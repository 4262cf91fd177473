"""What the stages of one solve share: its limits, its linear algebra and its reporting."""

from __future__ import annotations

import copy
import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.checks.subject import ProblemSubject, backend_for
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.system import KKTSystem, Scale, StoredSystem
from torch_olf.problems.classes import LeastSquares
from torch_olf.problems.problem import Problem
from torch_olf.results import Status
from torch_olf.solver.fit_backend import FitBackend
from torch_olf.solver.iterate import Iterate, flat_state, unit_scale
from torch_olf.solver.memory import Memory
from torch_olf.solver.state import Stage, State

DEFAULT_STEPS = 1000

#: Receives the rows of a batch that took a step (``None`` for all) and their states z.
Observer = Callable[[Tensor | None, Tensor], None]


class Context:
    """One solve, seen from some of its rows.

    Attributes:
        tol: The bound on the residuals' norm.
        strict: Whether the user chose it, so that rounding is no excuse for passing it.
        first: The linearisation at the start, in the user's units, if it is stored.
        latest: The last linearisation of these rows and its units, unless it was ``first``.
        memory: What the solve of the warm start has left for this one.
        nested: Whether this solve serves another.
        limited: Whether the user has limited its steps or its time.
    """

    def __init__(
        self,
        problem: Problem,
        tol: float | None = None,
        max_steps: int = DEFAULT_STEPS,
        deadline: float = float("inf"),
        linear_solver: str = "auto",
    ) -> None:
        self.problem, self.backend = problem, backend_for(problem, linear_solver)
        self.subject = ProblemSubject(problem, self.backend)
        self.tol, self.strict = default_tolerance(problem) if tol is None else tol, tol is not None
        self.max_steps, self.deadline = max_steps, deadline
        self.observer: Observer | None = None
        self.rows: Tensor | None = None
        self.first: StoredSystem | None = None
        self.latest: tuple[StoredSystem, Scale] | None = None
        self.memory: Memory | None = None
        self.nested = self.limited = False

    @functools.cached_property
    def fit_backend(self) -> FitBackend:
        """The linear algebra of the Levenberg-Marquardt steps."""
        assert isinstance(self.problem, LeastSquares)
        return FitBackend(self.problem, self.backend.choice)

    def nest(
        self, problem: Problem, state: State, limit: int, units: Tensor | None = None
    ) -> Context:
        """Return the context of a problem in x / ``units``, whose steps count as this one's."""
        inner = Context(problem, None, limit, self.deadline, self.backend.choice)
        inner.backend.share(self.backend)
        inner.nested = True
        if (observer := self.observer) is None:
            return inner
        z, n = flat_state(self.problem, state.scale, state.x, state.w), self.problem.size
        factors = torch.ones_like(state.x) if units is None else units

        def relay(rows: Tensor | None, found: Tensor) -> None:
            some = slice(None) if rows is None else rows
            found = torch.cat([found[..., :n] * factors[some], z[some][..., n:]], -1)
            observer(rows if self.rows is None else self.rows[some], found)

        inner.observer = relay
        return inner

    def select(self, rows: Tensor) -> Context:
        """Return the context of some rows of the batch."""
        part = copy.copy(self)
        part.problem, part.rows = self.problem.select(rows), rows
        part.subject = ProblemSubject(part.problem, self.backend)
        part.first, part.latest = self.first and self.first.select(rows), None
        return part

    def at(self, state: State, x: Tensor, w: Tensor, known: Iterate | None = None) -> Iterate:
        """Return the problem at a point, with R. That is ``known``, if it was made there."""
        if known is not None and known.x is x and known.w is w:
            return known
        return Iterate(self.problem, state.scale, x, w).differentiate(twice=self.curved(state))

    def curved(self, state: State) -> bool:
        """Return whether the next step needs second derivatives of its own."""
        return self.first is None or not rw.every(state.quadratic)

    def linearise(self, state: State, iterate: Iterate) -> KKTSystem:
        """Return the linearised conditions, which a quadratic problem computes only once."""
        if self.first is not None and not self.curved(state):
            self.latest = None
            return self.first.scaled(state.scale)
        system = iterate.system or iterate.linearise(self.backend)
        self.latest = None if system.stored is None else (system.stored, state.scale)
        return system

    def known_system(self, scale: Scale) -> StoredSystem | None:
        """Return the last linearisation that was stored, in the given units."""
        if self.latest is None:
            return self.first and self.first.scaled(scale)
        system, (costs, rows) = self.latest
        if costs is scale.costs and rows is scale.constraints:
            return system
        return system.scaled(Scale(scale.costs / costs, scale.constraints / rows))

    def parting_memory(self, state: State) -> Memory:
        """Return what a later solve can use of this one."""
        system = self.first if self.latest is None else self.known_system(unit_scale(self.problem))
        return Memory(state.scale, system, self.backend.patterns)

    def spent(self, state: State) -> rw.Flag:
        """Return the rows that have no steps or time left."""
        return (state.steps >= self.max_steps) | (time.monotonic() >= self.deadline)

    def exhausted(self, state: State) -> bool:
        """End those rows, and return whether there were any."""
        spent = self.spent(state)
        state.update(spent, stage=Stage.DONE, status=Status.LIMIT_REACHED)
        return rw.some(spent)

    def record(self, state: State, x: Tensor, w: Tensor, rows: rw.Flag = True) -> None:
        """Count a step of some ``rows`` that ended at (x, w), and report it."""
        state.x, state.w, state.steps = x, w, state.steps + rows
        if self.observer is not None:
            self.observer(self.rows, flat_state(self.problem, state.scale, state.x, state.w))


#: Solves a context's problem from a point, with some steps already spent.
Run = Callable[[Context, Tensor, None, rw.Number], tuple[State, Iterate | None]]


def default_tolerance(problem: Problem) -> float:
    """Return 1e-9 in float64 and 1e-5 in float32, and 10 rounding units below that."""
    return 1e-9 if problem.precision < 1e-10 else max(1e-5, 10 * problem.precision)
