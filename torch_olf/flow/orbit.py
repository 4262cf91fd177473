"""Following the orbit in steps under error control. Each row of a batch has its own steps."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.flow.chart import Chart
from torch_olf.flow.clock import FlowClock
from torch_olf.flow.methods.base import Attempt, Method, Request
from torch_olf.flow.methods.collocation import Collocation
from torch_olf.flow.sampling import FlowSample
from torch_olf.flow.stall import StallTest
from torch_olf.flow.step_size import StepSize, local_error

#: The attempts that a run may use, and how many more per inequality, for the kinks that it brings.
MAX_ATTEMPTS, ATTEMPTS_PER_KINK = 1000, 40
#: sqrt(V) is lost in rounding below this many times its noise.
NOISE_FLOOR = 4.0


class Segment(NamedTuple):
    """An accepted step from ``z``, which the given ``rows`` took.

    Attributes:
        increments: The state minus ``z`` at the stages, in the coordinates of the ``chart``.
        readings: The clock at the nodes, with shape (nodes, rows).
        reach: The reading up to which the step counts. There the orbit of the ``last`` rows ends.
        fall: The e-folds by which |S| fell.
    """

    grid: Collocation
    chart: Chart
    z: Tensor
    increments: Tensor
    readings: Tensor
    rows: Tensor
    reach: Tensor
    last: Tensor
    fall: Tensor


class Goal(NamedTuple):
    """Where each row's orbit ends: at the clock's ``reading``, or at |S| = ``size``.

    ``enough`` is the |S| that counts as solved, which may lie above ``size``.
    """

    reading: Tensor
    size: Tensor
    enough: Tensor


class Position(NamedTuple):
    """Each row's state, what was measured there, the clock's reading, and the steps taken."""

    z: Tensor
    sample: FlowSample
    reading: Tensor
    steps: Tensor


class Orbit:
    """The stepping loop.

    Attributes:
        position: Where each row's last step ended.
        min_pl: The smallest |∇V|² / 2V met.
        least_m: Under ``Gradient``, the smallest SᵀJS / |S|² met, which m must not exceed.
        defined: The rows that had a finite start.
        live: The rows that are still running. After the loop, those that ran out of work.
        stalled: The rows in which V stopped falling.
        clock_failed: The rows whose last attempt was rejected for its time alone.
    """

    def __init__(
        self, method: Method, clock: FlowClock, z: Tensor, start: FlowSample, goal: Goal
    ) -> None:
        self.sampler, self.method, self.clock, self.goal = method.sampler, method, clock, goal
        self.position = Position(z, start, clock.start, torch.zeros_like(start.V).long())
        steepness = self.sampler.steepness(start.slope)
        self.defined = (start.V + steepness).isfinite()
        unsolved = self.defined & ~self._arrived(start) & (clock.start < goal.reading)
        self.live, self.stalled = unsolved & (steepness != 0), unsolved & (steepness == 0)
        self.clock_failed = torch.zeros_like(self.live)
        self.min_pl, self.least_m = self.sampler.constants(start, self.defined)

    def follow(self) -> Iterator[Segment]:
        """Take the steps, and yield those that some row accepted."""
        problem = self.sampler.problem
        size = StepSize(self._decay(), self.method.locates_kinks)
        stall = StallTest(problem, self.position.sample.V, self.goal.enough)
        for _ in range(MAX_ATTEMPTS + ATTEMPTS_PER_KINK * problem.inequality_count):
            if self.method.exhausted or not self.live.any():
                return
            size.shorten(self._share_at_goal(), self._decay())
            attempt = self.method.attempt(Request(*self.position[:2], size.h, size.age, self.live))
            readings, error, mistimed = self._measure(attempt)
            self.clock_failed = torch.where(self.live, mistimed, self.clock_failed)
            accepted = self.live & attempt.solved & (error <= 1)
            cut = (attempt.h < size.h) & (problem.inequality_count > 0)
            size.adapt(attempt, error, accepted, cut, self.live)
            if accepted.any():
                yield self._advance(attempt, readings, accepted)
            # A step that a kink cut short does not count towards a stall.
            weight = torch.where(accepted, attempt.weight * ~cut, 1)
            self.stalled = self.stalled | stall.update(*self.position[:2], self.live, weight)
            self.live = self.live & ~self.stalled

    def _decay(self) -> Tensor:
        return self.sampler.decay(self.position.sample).abs()

    def _share_at_goal(self) -> Tensor:
        """Return the share of sqrt(V) that is left at the goal, as far as that is known."""
        left = self.goal.size / self.position.sample.size
        if not self.sampler.feedback.exact:
            return left
        return torch.maximum(left, self.goal.reading.clamp(max=0) / self.position.reading)

    def _arrived(self, sample: FlowSample) -> Tensor:
        return (sample.size <= self.goal.size) | (sample.V.sqrt() <= NOISE_FLOOR * sample.noise)

    def _measure(self, attempt: Attempt) -> tuple[Tensor, Tensor, Tensor]:
        """Return the readings at the nodes, the step's error, and where only its time fails."""
        _, start, reading, _ = self.position
        roots = torch.cat([start.V[None], attempt.sample.V]).sqrt()
        blur = NOISE_FLOOR * attempt.sample.noise / roots[-1]
        error = local_error(attempt, roots, blur, self.sampler.feedback.leads)
        readings, late = self.clock.advance(attempt, reading, roots, blur)
        mistimed = attempt.solved & (error <= 1) & ~(late <= 1)
        error = torch.maximum(error, late) + 0 * roots.sum(0)
        return readings, error.nan_to_num(math.inf, math.inf), mistimed

    def _advance(self, attempt: Attempt, readings: Tensor, rows: Tensor) -> Segment:
        grid, (start, before, reading, steps) = attempt.grid, self.position
        self.method.accept(rows)
        chart, increments = attempt.chart, attempt.increments
        z = torch.where(rows.unsqueeze(-1), chart.move(start, increments[-1]), start)
        here = attempt.sample.end().where(rows, before)
        reach = torch.where(rows, readings[-1], reading)
        self.position = Position(z, here, reach, steps + rows)
        sizes = torch.cat([before.size[None], attempt.sample.size])
        last = rows & (self._arrived(here) | (reach >= self.goal.reading))
        if last.any():
            # Rounding must not lift the |S| that is measured later above the goal.
            size = (self.goal.size - here.noise).clamp(min=self.goal.size / 2)
            crossing = (grid.weights(grid.invert(-sizes, -size[None]))[0] * readings.T).sum(-1)
            reach = torch.where(last & (sizes[-1] < size), crossing, reach)
            self.live = self.live & ~last
        met = rows & (readings[1:] <= torch.minimum(reach, self.goal.reading))
        pl, m = self.sampler.constants(attempt.sample, met)
        self.min_pl, self.least_m = self.min_pl.fmin(pl.amin(0)), self.least_m.fmin(m.amin(0))
        fall = (sizes[0] / sizes[-1]).log().nan_to_num(0.0)
        return Segment(grid, chart, start, increments, readings, rows, reach, last, fall)
