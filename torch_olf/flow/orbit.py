"""Following the orbit in steps under error control. Each row of a batch has its own steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.flow.clock import Clock, PlanClock
from torch_olf.flow.collocation import Collocation
from torch_olf.flow.diagnosis import conflicts
from torch_olf.flow.dynamics import dot
from torch_olf.flow.method import Attempt, Method, Request, scaled_size
from torch_olf.flow.sampling import Sample, Sampler

#: The attempts that a run may use, and how many more per inequality, for the kinks that it brings.
MAX_ATTEMPTS, ATTEMPTS_PER_KINK = 1000, 40
#: A run has stalled when V has not fallen by this share in this many attempts. Steps that grow
#: cross any plateau that float64 can resolve in fewer.
PROGRESS, PATIENCE = 1e-5, 60
#: Where V fell by less than this share in this many attempts, the constraints are examined.
CREEP, CREEP_ATTEMPTS = 1e-3, 30
#: In a coarser dtype, progress is a fall by this many rounding units.
PROGRESS_ULPS = 1e3
#: The attempts without progress that are spent on a row whose |S| already meets the tolerance.
PATIENCE_WHEN_SOLVED = 3
#: sqrt(V) is lost in rounding below this many times its noise, and its slope below that many.
NOISE_FLOOR, CLEAR_OF_NOISE = 4.0, 1e3
#: The accuracy of sqrt(V) between the stages, relative to its value at the step's end.
LEVEL_RTOL = 1e-4
#: Steps aim at this error, grow by at most this factor, and shrink by this one when rejected.
TARGET_ERROR, MAX_GROWTH, SHRINK = 0.5, 5.0, 0.4
#: The error of long steps grows with no higher power of their length than this.
MAX_ORDER = 12
#: Per stage, the power of the age's growth by which steps grow besides.
AGE_POWER = 0.025
#: A step aims at most this factor beyond the goal, and at most this many e-folds of sqrt(V) down.
OVERSHOOT, MAX_FALL = 1.3, 14.0
#: After a step that ended ahead of a kink: the next length and the age, as shares of that step.
KINK_LENGTH, KINK_AGE = 2.0, 0.3


class Piece(NamedTuple):
    """An accepted step of some rows. Values at the nodes have shape (nodes, rows).

    Attributes:
        grid: The nodes.
        z: Where the step starts.
        increments: The state minus ``z``, at the stages.
        readings: The clock at the nodes.
        rows: The rows that took the step.
        reach: The reading up to which the step counts.
        last: The rows whose orbit ends at ``reach``.
        fall: The e-folds by which |S| fell.
    """

    grid: Collocation
    z: Tensor
    increments: Tensor
    readings: Tensor
    rows: Tensor
    reach: Tensor
    last: Tensor
    fall: Tensor


class Goal(NamedTuple):
    """Where each row's orbit ends: at the clock's ``reading``, or at |S| = ``size``.

    Attributes:
        enough: The |S| that counts as solved, which may lie above ``size``.
    """

    reading: Tensor
    size: Tensor
    enough: Tensor


class Orbit:
    """Iterating over it takes the steps.

    Attributes:
        z: The state at the end of each row's last step.
        live: The rows that are still running. After the iteration, those that ran out of work.
        stalled: The rows in which V stopped falling.
        clock_failed: The rows whose last attempt was rejected for its time alone.
        min_pl: The smallest |∇V|² / 2V met.
        least_m: Under ``Gradient``, the smallest SᵀJS / |S|² met, which m must not exceed.
    """

    def __init__(
        self,
        sampler: Sampler,
        method: Method,
        clock: Clock,
        z: Tensor,
        start: Sample,
        goal: Goal,
        rtol: float,
    ) -> None:
        self.sampler, self.method, self.clock, self.goal = sampler, method, clock, goal
        self.z, self.here, self.reading, self._rtol = z, start, clock.start, rtol
        steepness = sampler.steepness(start.slope)
        self.defined = (start.V + steepness).isfinite()
        self.live = self.defined & ~self._arrived(start) & (self.reading < goal.reading)
        self.stalled = self.live & (steepness == 0)
        self.live = self.live & ~self.stalled
        self.clock_failed = torch.zeros_like(self.live)
        self.steps = torch.zeros_like(start.V, dtype=torch.int64)
        self.min_pl = self.least_m = torch.full_like(start.V, math.inf)
        first = start._replace(V=start.V[None], drift=start.drift[None], slope=start.slope[None])
        self._watch(first, self.defined[None])
        # The first step is a few times the one in which V would reach 0 at its present slope.
        self._age = (0.5 / self._decay()).nan_to_num(1.0, 1.0)
        self._h = 4 * self._age
        self._earlier = start.V
        self._best, self._idle = start.V, torch.zeros_like(self.steps)

    def __iter__(self) -> Iterator[Piece]:
        limit = MAX_ATTEMPTS + ATTEMPTS_PER_KINK * self.sampler.problem.inequality_count
        for count in range(1, limit + 1):
            if self.method.exhausted or not self.live.any():
                return
            self._h = torch.fmin(self._h, self._longest_step())
            request = Request(self.z, self.here, self._h, self._age, self.live)
            attempt = self.method.attempt(request)
            readings, error = self._judge(attempt)
            rows = self.live & attempt.solved & (error <= 1)
            cut = (attempt.h < self._h) & (self.sampler.problem.inequality_count > 0)
            self._adapt(attempt, error, rows, cut)
            piece = self._advance(attempt, readings, rows) if rows.any() else None
            self._check_progress(torch.where(rows, attempt.weight * ~cut, 1))
            if count % CREEP_ATTEMPTS == 0:
                self._check_creep()
            if piece is not None:
                yield piece

    def _decay(self) -> Tensor:
        """Return the rate at which sqrt(V) now falls in τ."""
        if self.sampler.feedback.inverts:
            return torch.ones_like(self.here.V)
        return dot(self.here.slope, self.here.drift).abs() / (2 * self.sampler.scale * self.here.V)

    def _longest_step(self) -> Tensor:
        """Return the step that, at the present rate, ends a little beyond the goal."""
        left = self.goal.size / self.here.size
        if isinstance(self.clock, PlanClock):
            left = torch.maximum(left, self.goal.reading.clamp(max=0) / self.reading)
        return (1 - OVERSHOOT * left.log()).clamp(1, MAX_FALL) / self._decay()

    def _arrived(self, sample: Sample) -> Tensor:
        return (sample.size <= self.goal.size) | (sample.V.sqrt() <= NOISE_FLOOR * sample.noise)

    def _judge(self, attempt: Attempt) -> tuple[Tensor, Tensor]:
        """Return the clock's readings at the nodes, and the step's error in tolerances."""
        grid, sample = self.method.grid, attempt.sample
        error = scaled_size(grid.tail(attempt.increments), attempt.tolerance)
        roots = torch.cat([self.here.V[None], sample.V]).sqrt()
        blur = NOISE_FLOOR * sample.noise / roots[-1]
        if not self.sampler.feedback.leads:
            risen = roots[-1] > roots[0] * (1 + LEVEL_RTOL + blur)
            error = error.masked_fill(risen, math.inf)
        # Where V changes little, a resolved state resolves it too, unless V is all rounding.
        rough = grid.tail(roots[1:] - roots[0]).abs() / (roots[-1] * (LEVEL_RTOL + blur))
        error = torch.fmax(error, rough * (roots[0] > 2 * roots[-1]))
        if isinstance(self.clock, PlanClock):
            readings = -roots
        else:
            effort = self.sampler.feedback.effort(sample.V, self.sampler.steepness(sample.slope))
            effort = effort * self.sampler.scale * attempt.pace[1:]
            readings, late = self.clock.advance(
                grid, self.reading, sample.V, effort, self._rtol + blur
            )
            blamed = attempt.solved & (error <= 1) & ~(late <= 1)
            self.clock_failed = torch.where(self.live, blamed, self.clock_failed)
            error = torch.maximum(error, late)
        return readings, (error + 0 * roots.sum(0)).nan_to_num(math.inf, math.inf)

    def _adapt(self, attempt: Attempt, error: Tensor, accepted: Tensor, cut: Tensor) -> None:
        """Choose the next step. It also grows with the age, since the orbit gets smoother."""
        h, stages = attempt.h, self.method.grid.stages
        order = min(stages, MAX_ORDER)
        growth = (TARGET_ERROR / error).pow(1 / order).clamp(max=MAX_GROWTH)
        growth = (growth * (1 + h / self._age).pow(AGE_POWER * stages).clamp(max=MAX_GROWTH)).clamp(
            max=attempt.growth
        )
        length = h * torch.where(accepted, growth.masked_fill(cut, KINK_LENGTH), SHRINK)
        self._h = torch.where(self.live, length, self._h)
        self._age = torch.where(accepted, torch.where(cut, KINK_AGE * h, self._age + h), self._age)

    def _advance(self, attempt: Attempt, readings: Tensor, rows: Tensor) -> Piece:
        grid, sample, wide_rows = self.method.grid, attempt.sample, rows.unsqueeze(-1)
        start, sizes = self.z, torch.cat([self.here.size[None], sample.size])
        self.method.accept(rows)
        self.z = torch.where(wide_rows, start + attempt.increments[-1], start)
        self.here = Sample(
            torch.where(rows, sample.V[-1], self.here.V),
            torch.where(rows, sample.size[-1], self.here.size),
            torch.where(wide_rows, sample.drift[-1], self.here.drift),
            torch.where(wide_rows, sample.slope[-1], self.here.slope),
            torch.where(rows, sample.noise, self.here.noise),
        )
        self.reading = reach = torch.where(rows, readings[-1], self.reading)
        last = rows & (self._arrived(self.here) | (reach >= self.goal.reading))
        if last.any():
            # Rounding must not lift the |S| that is measured later above the goal.
            size = (self.goal.size - self.here.noise).clamp(min=self.goal.size / 2)
            crossing = (grid.weights(grid.invert(-sizes, -size[None]))[0] * readings.T).sum(-1)
            reach = torch.where(last & (sizes[-1] < size), crossing, reach)
            self.live = self.live & ~last
        self.steps = self.steps + rows
        self._watch(sample, rows & (readings[1:] <= torch.minimum(reach, self.goal.reading)))
        fall = (sizes[0] / sizes[-1]).log().nan_to_num(0.0)
        return Piece(grid, start, attempt.increments, readings, rows, reach, last, fall)

    def _watch(self, sample: Sample, met: Tensor) -> None:
        """Note the constants on which the guarantee rests, at the states that were ``met``."""
        unmet = ~(met & (sample.V.sqrt() > CLEAR_OF_NOISE * sample.noise))
        pl = self.sampler.steepness(sample.slope) / (2 * sample.V)
        self.min_pl = torch.fmin(self.min_pl, pl.masked_fill(unmet, math.inf).amin(0))
        if self.sampler.feedback.leads:
            m = dot(sample.slope, sample.drift) / (2 * sample.V * self.sampler.scale**2)
            self.least_m = torch.fmin(self.least_m, m.masked_fill(unmet, math.inf).amin(0))

    def _check_progress(self, attempts: Tensor) -> None:
        """Count the attempts since V fell. A step cut short by a kink is none."""
        share = max(PROGRESS, PROGRESS_ULPS * torch.finfo(self.z.dtype).eps)
        fell = (1 - share) * self._best > self.here.V
        self._best = torch.where(fell, self.here.V, self._best)
        self._idle = (self._idle + attempts).masked_fill(fell, 0)
        patience = torch.where(self.here.size <= self.goal.enough, PATIENCE_WHEN_SOLVED, PATIENCE)
        self.stalled = self.stalled | (self.live & (self._idle >= patience))
        self.live = self.live & ~self.stalled

    def _check_creep(self) -> None:
        """End the infeasible rows, whose multipliers would grow for ever while V barely falls."""
        problem = self.sampler.problem
        creeps = self.live & ((1 - CREEP) * self._earlier < self.here.V)
        self._earlier = self.here.V
        if not (problem.constrained and creeps.any()):
            return
        names = conflicts(problem, self.z if problem.batched else self.z[0], self.here.size)
        self.stalled = self.stalled | (creeps & creeps.new_tensor([bool(row) for row in names]))
        self.live = self.live & ~self.stalled
