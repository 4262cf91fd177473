"""``solve``: the answer alone, as fast as possible."""

import math
import numbers
import time
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_olf.checks.subject import ProblemSubject
from torch_olf.linear import rowwise as rw
from torch_olf.linear.kkt.choice import check_choice
from torch_olf.monitor.progress import Progress
from torch_olf.monitor.snapshot import Callback, Snapshot, as_callbacks
from torch_olf.problems.context import differentiating
from torch_olf.problems.problem import Problem, check_problem
from torch_olf.problems.products import full_products
from torch_olf.problems.report import Reading, make_result, plain, read, summarise
from torch_olf.results import ConvergenceWarning, Result, Status
from torch_olf.solver.context import DEFAULT_STEPS, Context
from torch_olf.solver.driver import run
from torch_olf.solver.implicit import with_gradients
from torch_olf.solver.iterate import Iterate, entry_scales, flat_state
from torch_olf.solver.memory import recall, remember
from torch_olf.solver.outcome import blame_callables, describe
from torch_olf.solver.state import State
from torch_olf.warn import warn


def solve(
    problem: Problem,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    warm_start: Result | Tensor | None = None,
    differentiable: bool = False,
    linear_solver: str = "auto",
    callback: Callback | Sequence[Callback] | None = None,
    progress: bool = False,
) -> Result:
    """Find a local minimum, equilibrium or root by Newton steps on the optimality conditions.

    A run that fails returns its best finite point, and warns with ``ConvergenceWarning``.

    Args:
        problem: Any problem, such as a ``Minimize``, a ``LeastSquares`` or a ``Game``.
        tol: The bound on the norm of the unsmoothed residuals, in the problem's units. By default
            1e-9 in float64 and 1e-5 in float32, or the rounding floor where that is higher.
        max_steps: The most Newton steps per problem; by default 1,000.
        max_seconds: The run stops after this much time, within a step if need be.
        warm_start: An earlier result, or a flat state, to start from in place of ``x0``.
        differentiable: Let gradients flow from the solution, objective and multipliers to
            ``args``, ``bounds`` and the tensors that the callables close over.
        linear_solver: ``"dense"``, ``"sparse"`` (which needs the extra ``sparse``), ``"krylov"``
            (matrix-free), or ``"auto"``, which finds out what suits the problem.
        callback: Receives a ``Snapshot`` at the start and after each step; or a list of such.
        progress: Show a line of progress.

    Returns:
        A ``Result``. Check its ``success`` before you use its ``x``.

    Raises:
        TypeError: If ``problem`` is none.
        ValueError: If an option is out of range, a callable is not finite at the start, or the
            matrices of the ``linear_solver`` that was named would not fit in memory.
        ImportError: If ``linear_solver`` is ``"sparse"`` and the extra is not installed.

    Example:
        >>> problem = olf.Minimize(lambda x: (x - 2).square().sum(), torch.zeros(2), bounds=(0, 1))
        >>> result = olf.solve(problem)
        >>> result.success, result.x
        (True, tensor([1., 1.]))
    """
    check_problem(problem)
    check_choice(linear_solver)
    _check_limits(tol, max_steps, max_seconds)
    callbacks = as_callbacks(callback)
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    differentiable = differentiable and torch.is_grad_enabled()
    bar = Progress("solve", enabled=progress)
    with differentiating(problem.x0.device), full_products(problem.x0), bar:
        problem = problem.current().assigned()
        fixed = problem.detached()
        x, warm = _starting_point(fixed, warm_start)
        steps = DEFAULT_STEPS if max_steps is None else max_steps
        context = Context(fixed, tol, steps, deadline, linear_solver)
        context.limited = max_steps is not None or max_seconds is not None
        if (memory := recall(warm_start, fixed, linear_solver)) is not None:
            context.memory, context.backend.patterns = memory, dict(memory.patterns)
        if callbacks or bar:
            context.observer = _Reporter(fixed, x, warm, [*callbacks, *([bar] if bar else [])])
        state, last = run(context, x, warm)
        while fixed.follows is not None and _reassign(context, state):
            problem, fixed = problem.assigned(state.x), context.problem
            state, last = run(context, state.x, None, state.steps)
        z = flat_state(fixed, state.scale, state.x, state.w).clone()
        if isinstance(context.observer, _Reporter):
            context.observer.finish(z)
        if not problem.batched and state.status == Status.NON_FINITE and not state.steps:
            fixed.require_finite(fixed.bounds.inside(x), gradients=True)
        blame_callables(context, state)
        reading = _read(context.at(state, state.x, state.w, last), z)
        message, warning = describe(context, state, reading, differentiable)
        if differentiable:
            z, costs = with_gradients(problem, context, state, z)
            reading = reading._replace(objective=problem.objective_of(costs))
    if warning:
        warn(warning, ConvergenceWarning)
    if problem.batched:
        result = make_result(problem, z, reading, state.status[:, 0], message, state.steps[:, 0])
    else:
        result = make_result(problem, z, reading, Status(state.status), message[0], state.steps)
    if rw.every(state.status == Status.CONVERGED):
        remember(result, fixed, linear_solver, context.parting_memory(state))
    return result


def _reassign(context: Context, state: State) -> bool:
    """Give the follower the constraints that involve it only at the end. Return whether any do."""
    known, fresh = context.problem, context.problem.assigned(state.x)
    assert known.follows is not None and fresh.follows is not None
    context.problem, context.subject = fresh, ProblemSubject(fresh, context.backend)
    return not fresh.follows.equal(known.follows)


def _read(last: Iterate, z: Tensor) -> Reading:
    problem, scale = last.problem, last.scale
    c = last.c / entry_scales(problem, scale) if problem.constraint_count else last.c
    return summarise(problem, last.R / scale.costs, c, z[..., problem.size :], last.costs)


def _check_limits(tol: object, max_steps: object, max_seconds: object) -> None:
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < math.inf):
        raise ValueError(f"tol is {tol!r}. It must be a positive number, or None for the default.")
    if max_steps is not None and not (
        isinstance(max_steps, numbers.Integral) and int(max_steps) >= 0
    ):
        raise ValueError(f"max_steps is {max_steps!r}. It must be an integer from 0 up, or None.")
    if max_seconds is not None and not (
        isinstance(max_seconds, numbers.Real) and float(max_seconds) >= 0
    ):
        raise ValueError(f"max_seconds is {max_seconds!r}. It must be a number from 0 up, or None.")


def _starting_point(problem: Problem, warm_start: object) -> tuple[Tensor, Tensor | None]:
    """Return the variables to start from, and the multipliers of a warm start."""
    if warm_start is None:
        return problem.x0, None
    z = problem.state_of(warm_start, "warm_start")
    if not problem.batched and not z.isfinite().all():
        raise ValueError("warm_start has a NaN or inf. Pass a finite state, or None to start cold.")
    # A row that failed before starts afresh.
    z = torch.where(z.isfinite().all(-1, keepdim=True), z, problem.z0)
    return z[..., : problem.size], z[..., problem.size :]


class _Reporter:
    """Measures the state after each step, and hands the callbacks its ``Snapshot``."""

    def __init__(
        self, problem: Problem, x: Tensor, warm: Tensor | None, callbacks: list[Callback]
    ) -> None:
        self.problem, self.callbacks, self.step = problem, callbacks, 0
        if warm is None:
            x, warm = problem.bounds.inside(x), problem.z0[..., problem.size :]
        self.z = torch.cat([x, warm], -1)
        self(None, self.z)

    def finish(self, z: Tensor) -> None:
        """Report the end, unless the last step did: a run may move onto its bounds, or back."""
        if not torch.allclose(z, self.z, rtol=0, atol=0, equal_nan=True):
            self(None, z)

    def __call__(self, rows: Tensor | None, z: Tensor) -> None:
        self.z = z if rows is None else self.z.index_copy(0, rows, z)
        reading = read(self.problem, self.z)
        snapshot = Snapshot(
            step=self.step,
            t=float(self.step),
            V=0.5 * plain(reading.norm) * plain(reading.norm),
            residuals=plain(reading.residuals),
            objective=plain(reading.objective),
            multipliers=plain(reading.multipliers),
        )
        self.step += 1
        for callback in self.callbacks:
            callback(snapshot)
