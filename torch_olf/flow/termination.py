"""The termination test: the status of a finished flow, and the message that explains it."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.checks import messages
from torch_olf.checks.callables import Flaw, find_flaw
from torch_olf.checks.certificates import recedes
from torch_olf.checks.curvature import find_escape
from torch_olf.checks.judge import Judge, Tolerance
from torch_olf.checks.subject import ProblemSubject
from torch_olf.devices import wide
from torch_olf.flow.orbit import NOISE_FLOOR, Orbit
from torch_olf.flow.output import SCHEDULE_RTOL, Measured, on_schedule
from torch_olf.problems import Problem
from torch_olf.problems.report import make_result, read
from torch_olf.problems.structure import tensors_in
from torch_olf.results import ConvergenceWarning, Result, Status
from torch_olf.solver.diagnosis import feasibility
from torch_olf.warn import warn

#: The default tolerance on |S| at unit scale, in float64 and below it.
TOL_FLOAT64, TOL_FLOAT32 = 1e-8, 1e-5
#: The share of its scale that the smoothing may leave of each unsmoothed condition, likewise.
SHIFT_FLOAT64, SHIFT_FLOAT32 = 1e-4, 1e-3
#: Where V can fall no further, the default tolerance is met within this factor.
ACCEPTABLE = 100.0
#: |S| is all rounding up to this many times the noise of sqrt(V), with a margin over the orbit's.
ROUNDING = 3 * NOISE_FLOOR


class Outcome(NamedTuple):
    """How one row ended, and whether that deserves a warning."""

    status: Status
    message: str
    warns: bool = True


def default_tol(problem: Problem, z: Tensor) -> Tensor:
    """Return the tolerance on |S| per row. It shrinks with an objective below unit scale."""
    with torch.enable_grad():
        force = wide(problem.slopes((z if problem.batched else z[0])[..., : problem.size])[0])
    unit = TOL_FLOAT64 if problem.precision < 1e-10 else TOL_FLOAT32
    return unit * torch.where(force > 0, force, 1.0).clamp(max=1.0).view(-1)


class Termination:
    """Judges each row of a run. ``tol`` is the user's, or ``None`` for the default."""

    def __init__(self, orbit: Orbit, path: Measured, tol: float | None) -> None:
        self.orbit, self.path, self._tol = orbit, path, tol
        self.dynamics, self.problem = orbit.sampler.dynamics, orbit.sampler.problem
        self.min_pl = torch.fmin(orbit.min_pl, path.pl.amin(0))
        self.rounding = ROUNDING * orbit.position.sample.noise
        self.enough, self.stuck = orbit.goal.enough, orbit.stalled | (orbit.position.sample.V == 0)
        if tol is None:
            eased = torch.where(self.stuck, ACCEPTABLE * self.enough, self.enough)
            self.enough = torch.maximum(eased, self.rounding)
        self.late = ~on_schedule(path, torch.maximum(self.enough, self.rounding))
        # Only under Gradient can V rise, so elsewhere the last state is the best.
        best = path.V.nan_to_num(math.inf).argmin(0)
        at = torch.where(path.V[-1] > path.V.amin(0) * 2, best, len(path.t) - 1)
        rows = torch.arange(len(at), device=at.device)
        self.size, self.states = path.size[at, rows], path.z[at, rows]
        self.z = self.states if self.problem.batched else self.states[0]
        self.reading = read(self.problem, self.z)
        self.solved = self.size <= self.enough

    @torch.enable_grad()
    def result(self) -> Result:
        """Return the result, and warn once if any row deserves it."""
        outcomes = [self._outcome(row) for row in range(len(self.size))]
        flagged = [row for row, outcome in enumerate(outcomes) if outcome.warns]
        batched, steps = self.problem.batched, self.orbit.position.steps
        if flagged:
            status, message, _ = outcomes[flagged[0]]
            where = f" in {len(flagged)} of {len(outcomes)} rows. Row {flagged[0]}" * batched
            text = f"integrate did not succeed{where}: {status.name}. {message}"
            warn(text, ConvergenceWarning)
        if not batched:
            return make_result(self.problem, self.z, self.reading, *outcomes[0][:2], int(steps))
        statuses = steps.new_tensor([outcome.status for outcome in outcomes])
        messages = [outcome.message for outcome in outcomes]
        return make_result(self.problem, self.z, self.reading, statuses, messages, steps)

    def _outcome(self, row: int) -> Outcome:
        orbit, size = self.orbit, f"|S| = {self.size[row]:.3g}"
        if not (orbit.defined[row] and self._finite[row]):
            return Outcome(
                Status.NON_FINITE,
                "A callable or its derivatives gave NaN or inf. Start from a point where every "
                "callable is defined and twice differentiable.",
            )
        if flaw := self._flaws[row]:
            return Outcome(Status.STALLED, messages.FLAWS[Flaw(flaw)])
        if (blame := self._blame_m(row)) is not None:
            return Outcome(Status.STALLED, f"{blame} The run ended at {size}.")
        if self._stationary[row]:
            return self._at_zero(row, size)
        if self.solved[row] or orbit.live[row] or self.stuck[row]:
            feasible, culprits = (part[row] for part in self._feasibility)
            if culprits.any():
                return Outcome(Status.INFEASIBLE, messages.infeasible(self.problem, culprits))
            if feasible and self._recedes[row]:
                return Outcome(Status.UNBOUNDED, messages.UNBOUNDED)
        if self.solved[row]:
            return Outcome(
                Status.STALLED,
                f"The flow arrived at {size}, but not at a solution: the smoothing, or the large "
                "entries of S, hide a condition that is far from met. Use a smaller eps or tol, "
                "bring the variables, the objective and the constraints to similar scales, or use "
                "float64 or olf.solve.",
            )
        if orbit.live[row]:
            remedy = (
                'The flow is too stiff for this method: use method="implicit".'
                if orbit.method.explicit
                else "The flow creeps along a valley of V, or has many kinks: use looser rtol and "
                "atol, a larger eps, another feedback, or olf.solve."
            )
            text = f"The limit on the work was reached at {size}. {remedy}"
            return Outcome(Status.LIMIT_REACHED, text)
        untimed = orbit.goal.reading[row] == math.inf
        just_short = untimed and self.size[row] <= 2 * self.enough[row] and not self.stuck[row]
        if just_short or self.size[row] <= self.rounding[row]:
            return Outcome(
                Status.STALLED,
                f"Rounding stops the flow at {size}, above tol. Use a larger tol, or float64.",
            )
        if self.stuck[row]:
            return self._stall(row, size)
        if untimed:
            return Outcome(
                Status.LIMIT_REACHED,
                f"The law's plan never reaches tol, and the path ends at {size}. Use a law whose "
                "rate does not die out, or pass the times to report as t.",
            )
        return self._unfinished(row, size)

    def _at_zero(self, row: int, size: str) -> Outcome:
        if (player := self._improvers[row]) >= 0:
            text = messages.not_optimal(messages.player_name(self.problem, player))
            return Outcome(Status.NOT_OPTIMAL, f"{text} V vanishes there too; olf.solve leaves it.")
        late = " It was behind the plan." if self.late[:, row].any() else ""
        return Outcome(Status.CONVERGED, f"Converged to {size}.{late}", warns=False)

    def _stall(self, row: int, size: str) -> Outcome:
        if self.orbit.clock_failed[row]:
            cause = "The time cannot be integrated further, as at a pole or a pause of the law"
        elif self.dynamics.custom is not None and self.orbit.position.sample.V[row] == 0:
            cause = "lyapunov must be zero at the solutions only, and it has reached 0 here"
        else:
            cause = self.dynamics.feedback.breakdown.format(min_pl=self.min_pl[row])
        if self.orbit.method.explicit:
            cause += '. The flow may also be too stiff for this method: try method="implicit"'
        return Outcome(
            Status.STALLED,
            f"V stopped falling at {size}, so the law cannot be kept. {cause}. Start elsewhere, "
            "rescale the problem, try another feedback, or use olf.solve.",
        )

    def _unfinished(self, row: int, size: str) -> Outcome:
        """Return the outcome of a run whose times end before it arrives."""
        V, plan = self.path.V[-1, row], self.path.plan[-1, row]
        text = f"The last time, t = {self.path.t[-1]:.6g}, comes before arrival: {size}."
        if not self.late[-1, row] or self.dynamics.feedback.leads:
            return Outcome(Status.LIMIT_REACHED, f"{text} V is on the plan.", warns=False)
        text += f" V = {V:.3g} is behind the plan's {plan:.3g}"
        if not self.dynamics.feedback.lags:
            return Outcome(Status.LIMIT_REACHED, f"{text}. Use a smaller rtol and atol.")
        # Falling behind is what eta is for, but missing the arrival must not pass unnoticed.
        promised = bool(2 * plan <= self.enough[row] ** 2)
        return Outcome(Status.LIMIT_REACHED, f"{text}, because eta > 0 slows the flow.", promised)

    def _blame_m(self, row: int) -> str | None:
        if not (self.late[:, row].any() or self.orbit.stalled[row]):
            return None
        return self.dynamics.feedback.blame(float(self.orbit.least_m[row]), SCHEDULE_RTOL)

    @functools.cached_property
    def _finite(self) -> Tensor:
        """Per row, whether the end lies in the domain: log has a finite slope outside it too."""
        finite = self.reading.norm.isfinite()
        for cost in tensors_in(self.reading.objective):
            finite = finite & ~cost.isnan()
        return finite.view(-1)

    def _judge_of(self, problem: Problem, z: Tensor) -> Judge:
        shift = SHIFT_FLOAT64 if problem.precision < 1e-10 else SHIFT_FLOAT32
        # min(λ, -g) is at most 1.71 times the Fischer-Burmeister function.
        tol = Tolerance(shift, granted=2 * (self._tol or 0.0))
        x, w = z.split([problem.size, problem.state_size - problem.size], -1)
        subject = ProblemSubject(problem.detached().assigned(x))
        return Judge(subject, x, problem.separate(w)[0], tol)

    @functools.cached_property
    def _judge(self) -> Judge:
        return self._judge_of(self.problem, self.z)

    def _per_row(self, found: object) -> Tensor:
        return torch.as_tensor(found, device=self.z.device).view(-1).expand_as(self.solved)

    @functools.cached_property
    def _flaws(self) -> list[int]:
        return self._per_row(find_flaw(self._judge.around, bool(self.stuck.any()))).tolist()

    @functools.cached_property
    def _stationary(self) -> Tensor:
        """Per row, whether the flow has arrived, and the unsmoothed conditions hold."""
        return self.solved & self._per_row(bool(self.solved.any()) and self._judge.solved)

    @functools.cached_property
    def _improvers(self) -> list[int]:
        """Per stationary row, the player who can improve there, or -1."""
        rows, judge = self._stationary.nonzero()[:, 0], self._judge
        if len(rows) < len(self.solved):
            judge = self._judge_of(self.problem.select(rows), self.z[rows])
        found, player, _ = find_escape(judge)
        players = torch.as_tensor(found * (player + 1) - 1, device=rows.device).view(-1)
        return self.orbit.position.steps.index_put((rows,), players).tolist()

    @functools.cached_property
    def _feasibility(self) -> tuple[Tensor, Tensor]:
        return feasibility(self.problem, self._judge.around.x)

    @functools.cached_property
    def _recedes(self) -> Tensor:
        """Per row, whether the force that is left stays for ever, and the objective falls with it.

        A steeper fall is not what stops a flow: S could vanish on the way.
        """
        judge, x = self._judge, self._judge.around.x
        downhill = -judge.residual / judge.residual.abs().amax(-1, keepdim=True)
        beyond = x + downhill * judge.around.span.amax(-1, keepdim=True)
        return self._per_row(recedes(judge.subject, x, beyond, linearly=True))
