"""The termination test: the status of a finished flow, and the message that explains it."""

from __future__ import annotations

import functools
import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.flow import diagnosis, masking
from torch_olf.flow.dynamics import wide
from torch_olf.flow.orbit import NOISE_FLOOR, Orbit
from torch_olf.flow.output import SCHEDULE_RTOL, Measured, on_schedule
from torch_olf.flow.scales import scales_at
from torch_olf.linear.rowwise import length
from torch_olf.problems.curvature import improvable
from torch_olf.problems.report import make_result, read
from torch_olf.problems.structure import tensors_in
from torch_olf.results import BLOCKS, ConvergenceWarning, Result, Status

#: The smoothing may leave the unsmoothed conditions this share of their scale.
SHIFT_SHARE = 1e-3
#: Where V can fall no further, the default tolerance is met within this factor.
ACCEPTABLE = 100.0
#: |S| is all rounding up to this many times the noise of sqrt(V), with a margin over the orbit's.
ROUNDING = 3 * NOISE_FLOOR


class Outcome(NamedTuple):
    """How one row ended, and whether that deserves a warning."""

    status: Status
    message: str
    warns: bool = True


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

    def result(self) -> Result:
        """Return the result, and warn once if any row deserves it."""
        outcomes = [self._outcome(row) for row in range(len(self.size))]
        flagged = [row for row, outcome in enumerate(outcomes) if outcome.warns]
        batched, steps = self.problem.batched, self.orbit.position.steps
        if flagged:
            status, message, _ = outcomes[flagged[0]]
            where = f" in {len(flagged)} of {len(outcomes)} rows. Row {flagged[0]}" * batched
            text = f"integrate did not succeed{where}: {status.name}. {message}"
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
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
        if (blame := self._blame_m(row)) is not None:
            return Outcome(Status.STALLED, f"{blame} The run ended at {size}.")
        if self.solved[row]:
            return self._at_zero(row, size)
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
        if not self._unsmoothed[row]:
            return Outcome(
                Status.STALLED,
                f"The flow arrived at {size}, but the unsmoothed conditions are off by "
                f"{self.reading.norm.view(-1)[row]:.3g}. Use a smaller eps or tol, or bring the "
                "objective and the constraints to similar scales.",
            )
        if self._masked[row]:
            return Outcome(
                Status.STALLED,
                f"The flow arrived at {size}, but not at a solution: the entries of S differ so "
                "much in scale that the large ones hide the small. Bring the variables, the "
                "objective and the constraints to similar scales, or use float64 or olf.solve.",
            )
        if self._improvable[row]:
            return Outcome(
                Status.NOT_OPTIMAL,
                f"The flow ended at a stationary point ({size}) where a player can still improve, "
                "such as a maximum or a saddle. V vanishes there too. Start elsewhere, or use "
                "olf.solve, which seeks minima.",
            )
        late = " It was behind the plan." if self.late[:, row].any() else ""
        return Outcome(Status.CONVERGED, f"Converged to {size}.{late}", warns=False)

    def _stall(self, row: int, size: str) -> Outcome:
        if names := self._conflicts[row]:
            return Outcome(
                Status.INFEASIBLE,
                f"The flow stopped at {size}, where no small move lessens the violation of "
                f"{', '.join(names)}. Check that these constraints can hold together.",
            )
        if self._recedes[row]:
            return Outcome(
                Status.UNBOUNDED,
                f"The flow stopped at {size}, and the objective falls without limit along a "
                "feasible ray from there. Add a bound or a constraint.",
            )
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

    @functools.cached_property
    def _unsmoothed(self) -> Tensor:
        """Per row, whether the unsmoothed conditions hold, up to the shift that eps causes."""
        residuals = self.reading.residuals
        blocks = [wide(residuals[name]).view(-1) for name in BLOCKS if name in residuals]
        if len(blocks) == 1:
            return self.solved
        # min(λ, -g) is at most 1.71 times the Fischer-Burmeister function.
        strict, others = 2 * self.orbit.goal.enough, length(torch.stack(blocks[1:], -1))
        if ((blocks[0] <= 2 * self.enough) & (others <= strict)).all():
            return self.solved
        force, constraint = scales_at(self.problem, self.states)
        stationary = blocks[0] <= torch.maximum(2 * self.enough, SHIFT_SHARE * force)
        return stationary & (others <= torch.maximum(strict, SHIFT_SHARE * constraint))

    @functools.cached_property
    def _masked(self) -> Tensor:
        """Per row, whether the default tolerance was met only because of the problem's scales."""
        if self._tol is not None:
            return torch.zeros_like(self.solved)
        masked, tol = masking.held_by_slack(self.problem, self.states), self.orbit.goal.enough
        if (self.solved & (self.size > tol)).any():
            masked = masked | masking.hidden_by_rounding(self.problem, self.states, tol)
        return masked

    @functools.cached_property
    def _improvable(self) -> Tensor:
        if not self.problem.batched:
            return improvable(self.problem, self.z).view(1)
        rows = self.solved.nonzero()[:, 0]
        found = improvable(self.problem.select(rows), self.z[rows])
        return torch.zeros_like(self.solved).index_put((rows,), found)

    @functools.cached_property
    def _conflicts(self) -> list[list[str]]:
        return diagnosis.conflicts(self.problem, self.z, self.size)

    @functools.cached_property
    def _recedes(self) -> list[bool]:
        return diagnosis.recedes(self.problem, self.z)
