"""``integrate``: a flow from its start to its arrival, with a status."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_olf.feedback import HGD, Feedback
from torch_olf.flow.clock import FlowClock, IntegratedClock, PlanClock
from torch_olf.flow.dynamics import Dynamics
from torch_olf.flow.methods.choice import check_method, choose_method, choose_tolerances
from torch_olf.flow.orbit import Goal, Orbit
from torch_olf.flow.output import PASS_ENTRIES, Measured, record
from torch_olf.flow.path import Path
from torch_olf.flow.sampling import FlowSample, Sampler
from torch_olf.flow.termination import Termination, default_tol
from torch_olf.laws import Law, check_law
from torch_olf.laws.law import constant
from torch_olf.linear.jacobian import check_linear_solver
from torch_olf.monitor.progress import Progress
from torch_olf.monitor.snapshot import Callback, as_callbacks
from torch_olf.problems import Problem, check_problem
from torch_olf.problems.context import differentiating
from torch_olf.problems.report import plain, read
from torch_olf.problems.structure import from_array
from torch_olf.results import Result

#: Without ``t`` the run aims just inside ``tol``: further where V is not slid to its level,
#: and below float64, where the sliding is not that accurate.
INSIDE_TOL, WELL_INSIDE_TOL = 0.9999, 0.98
#: With ``t`` it follows the plan down to this share of the default tolerance, or to rounding.
BELOW_TOL = 1e-3


def integrate(
    problem: Problem,
    law: Law,
    feedback: Feedback = HGD(),  # noqa: B008 (it is immutable)
    *,
    t: Any = None,
    z0: Tensor | Result | None = None,
    tol: float | None = None,
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    linear_solver: str = "auto",
    callback: Callback | Iterable[Callback] | None = None,
    progress: bool = False,
) -> Path:
    """Follow the flow dz/dt = u from time 0, and return its path. No gradients pass through it.

    Args:
        problem: What must vanish.
        law: How fast. It is bound to V at the start, per row in a batch.
        feedback: Which way.
        t: The times to report, in rising order. Without it the run ends when |S| <= ``tol``.
        z0: The flat state or the result to start from; by default ``problem.z0``.
        tol: The |S| that counts as solved. By default 1e-8 in float64 and 1e-5 in float32, less
            for an objective below unit scale, and never less than the rounding of S.
        method: ``"implicit"``, any method of torchdiffeq, or ``"auto"``, which takes dopri5
            while the flow is not stiff.
        rtol: The relative error of the state in a step; by default 1e-6 in float64, else 1e-4.
        atol: The absolute error; by default ``rtol / 1000``.
        linear_solver: ``"dense"``, ``"krylov"``, or ``"auto"``, which goes by the size.
        callback: One callable or a list. Each gets a ``Snapshot`` per reported time.
        progress: Whether to keep a line on standard error up to date.

    Returns:
        A ``Path``, with the states, V and its plan at each time, and the end as ``.result``. A run
        that fails returns too, and gives a ``ConvergenceWarning``.

    Raises:
        TypeError: If the problem, the law or the feedback is none.
        ValueError: If an option is out of range, the feedback does not suit the problem, or a
            callable is not finite at the start.

    Example:
        >>> problem = olf.Minimize(lambda x: (x - 2) ** 2, 0.0, ineq=lambda x: {"cap": x - 1})
        >>> path = olf.integrate(problem, olf.PrescribedTime(T=5), t=torch.linspace(0, 5, 11))
        >>> path.result.success, round(path.result.x.item(), 4)
        (True, 1.0)
    """
    check_problem(problem)
    check_law(law)
    check_method(method)
    check_linear_solver(linear_solver)
    tol = None if tol is None else constant("integrate", "tol", tol)
    tolerances = choose_tolerances(method, rtol, atol, problem.precision)
    callbacks = as_callbacks(callback)
    line = Progress("integrate", enabled=progress)
    with differentiating(problem.x0.device), torch.no_grad(), line:
        dynamics = Dynamics(problem.current().assigned(), feedback, linear_solver)
        z = dynamics.problem.z0 if z0 is None else dynamics.problem.state_of(z0, "z0")
        dynamics.check_start(z)
        z = z.view(-1, z.shape[-1])
        sampler = Sampler(dynamics, z)
        stepper, start = choose_method(sampler, z, method, tolerances)
        _require_defined(problem, start)
        law = law.bind(start.V)
        times = None if t is None else _read_times(t, law, start.V)
        clock: FlowClock = PlanClock(law, start.V)
        if not feedback.exact:
            clock = IntegratedClock(law, start.V, sampler, tolerances.rtol)
        orbit = Orbit(stepper, clock, z, start, _goal(dynamics, clock, z, times, tol))
        measured = record(orbit, times, [*callbacks, line] if line else callbacks)
        end = Termination(orbit, measured, tol)
        return _path(dynamics.problem, measured, end.min_pl, end.result())


def _read_times(t: Any, law: Law, V0: Tensor) -> Tensor:
    needs = "It needs finite times >= 0 in rising order, such as torch.linspace(0, T, 101)."
    try:
        given = from_array(t)
        times = torch.as_tensor(given, dtype=V0.dtype, device=V0.device).detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"t is {t!r}. {needs}") from error
    if times.ndim != 1 or not len(times):
        raise ValueError(f"t has shape {tuple(times.shape)}. {needs}")
    if not (times.isfinite().all() and times[0] >= 0 and (times.diff() >= 0).all()):
        raise ValueError(f"t is {t!r}. {needs}")
    # A last time that only its own rounding keeps from an arrival stands for that arrival.
    typed = given if isinstance(given, Tensor) and given.is_floating_point() else times
    latest = times[-1] * (1 + torch.finfo(typed.dtype).eps)
    if (law.value(V0, latest) == 0).any():
        arrivals = law.settling_time(V0)
        times[-1] = times[-1].maximum(torch.where(arrivals <= latest, arrivals, 0.0).max())
    return times


def _require_defined(problem: Problem, start: FlowSample) -> None:
    if not problem.batched and not (start.V.isfinite() & start.slope.isfinite().all()):
        raise ValueError(
            "V or its gradient has a NaN or inf at the start, although the callables are finite "
            "there. A flow needs two derivatives of the objective and the constraints: start away "
            "from points such as sqrt(0), and write x.square().sum() for x.norm() ** 2."
        )


def _goal(
    dynamics: Dynamics, clock: FlowClock, z: Tensor, times: Tensor | None, tol: float | None
) -> Goal:
    enough = default_tol(dynamics.problem, z) if tol is None else torch.full_like(clock.start, tol)
    if times is None:
        slides = dynamics.feedback.exact and dynamics.custom is None
        inside = INSIDE_TOL if slides and z.dtype == torch.float64 else WELL_INSIDE_TOL
        return Goal(torch.full_like(enough, math.inf), inside * enough, enough)
    floor = enough if tol is None else torch.minimum(enough, default_tol(dynamics.problem, z))
    return Goal(clock.reading(times[-1:, None])[0], BELOW_TOL * floor, enough)


def _path(problem: Problem, measured: Measured, min_pl: Tensor, result: Result) -> Path:
    t, z, V, plan, _, _ = measured
    if not problem.batched:
        z, V, plan, min_pl = z[:, 0], V[:, 0], plan[:, 0], min_pl[0]
    count = max(PASS_ENTRIES // z[0].numel(), 1)
    parts = [read(problem, part).residuals for part in z.split(count)]
    residuals = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    if not (V.to(z.dtype).isinf() & V.isfinite()).any():
        V, plan = V.to(z.dtype), plan.to(z.dtype)
    return Path(t.to(z.dtype), z, V, plan, residuals, plain(min_pl), result)
