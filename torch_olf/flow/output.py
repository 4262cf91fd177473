"""Dense output: reading the states to report off the steps, and measuring V there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.flow.clock import FlowClock
from torch_olf.flow.orbit import Orbit, Position, Segment
from torch_olf.flow.sampling import Sample
from torch_olf.monitor.snapshot import Callback, Snapshot
from torch_olf.problems.report import plain, read

#: V is on schedule up to this share above the plan.
SCHEDULE_RTOL = 1e-3
#: Without ``t``: the points that are reported of each step, and how many more per e-fold of |S|.
POINTS_PER_STEP, POINTS_PER_FALL = 3, 3
#: The corrections that may bring a measured V to its level.
MAX_REFINEMENTS = 3
#: The entries of the states that are measured in one pass, and the most states.
PASS_ENTRIES, PASS_STATES = 2**18, 256
#: Without ``t``, a batch is reported at this many even times, up to the last row's arrival.
BATCH_TIMES = 101


class Points(NamedTuple):
    """States on the orbit, with the clock's readings that they stand for, and dz/d(reading)."""

    readings: Tensor
    z: Tensor
    tangents: Tensor


class Measured(NamedTuple):
    """Reported states and what holds there, each with the times first and the rows second."""

    t: Tensor
    z: Tensor
    V: Tensor
    plan: Tensor
    size: Tensor
    pl: Tensor


def locate(segment: Segment, readings: Tensor) -> Points:
    """Return the points of a step at which the clock has the given readings (points, rows)."""
    grid = segment.grid
    weights = grid.weights(grid.invert(segment.readings, readings))
    slopes = weights @ grid.derivative
    slopes = slopes / (slopes * segment.readings.T).sum(-1, keepdim=True)
    moves, tangents = grid.combine(torch.cat([weights, slopes]), segment.increments).chunk(2)
    return Points(readings, segment.z + moves, tangents)


def _fixed(readings: Tensor, z: Tensor) -> Points:
    z = z.expand(len(readings), -1, -1).clone()
    return Points(readings.clone(), z, torch.zeros_like(z))


class AtTimes:
    """Collects the states at given times."""

    def __init__(self, t: Tensor, clock: FlowClock, z: Tensor) -> None:
        self._t, self._handed = t, 0
        self.goals = clock.reading(t.unsqueeze(-1))
        self._points = _fixed(self.goals, z)
        self._pending = self.goals > clock.start

    def take(self, segment: Segment) -> None:
        """Fill in the times that the step covers. A row that has arrived stays where it is."""
        due = self._pending & segment.rows & ((self.goals <= segment.reach) | segment.last)
        times = due.any(-1).nonzero()
        if not len(times):
            return
        span = slice(int(times[0]), int(times[-1]) + 1)
        found = locate(segment, torch.minimum(self.goals[span], segment.reach))
        self._fill(span, due[span], found)

    def finish(self, end: Position) -> None:
        """Fill in the times that no step reached with the last state."""
        if self._pending.any():
            self._fill(slice(None), self._pending, _fixed(end.reading.expand_as(self.goals), end.z))

    def _fill(self, span: slice, due: Tensor, found: Points) -> None:
        for kept, new in zip(self._points, found, strict=True):
            kept[span] = torch.where(due if new.ndim == 2 else due.unsqueeze(-1), new, kept[span])
        self._pending[span] = self._pending[span] & ~due

    def drain(self) -> tuple[Tensor, Points]:
        """Return the times that all rows have passed since the last call, and their states."""
        span = slice(self._handed, int((self._pending.any(-1).cumsum(0) == 0).sum()))
        self._handed = span.stop
        return self._t[span], Points(*(part[span] for part in self._points))


class AtSteps:
    """Collects a few states of each step of a single problem."""

    def __init__(self, clock: FlowClock, z: Tensor) -> None:
        self._clock, self._parts = clock, [_fixed(clock.start[None], z)]
        self._latest = clock.start.new_full((1,), -math.inf)

    def take(self, segment: Segment) -> None:
        """Keep some of the step's stages, and its end."""
        count = POINTS_PER_STEP + POINTS_PER_FALL * max(float(segment.fall), 0.0)
        stride = max(round(segment.grid.stages / count), 1)
        readings = segment.readings[stride:-1:stride]
        self._parts.append(
            locate(segment, torch.cat([readings[readings < segment.reach], segment.reach])[:, None])
        )

    def finish(self, end: Position) -> None:
        """Add nothing: the last step gave the last state."""

    def drain(self) -> tuple[Tensor, Points]:
        """Return the times and states since the last call. Of equal times, the last one counts."""
        parts, self._parts = self._parts, [Points(*(part[:0] for part in self._parts[0]))]
        points = Points(*(torch.cat(column) for column in zip(*parts, strict=True)))
        t = self._clock.time(points.readings)[:, 0].cummax(0).values
        t = torch.maximum(t, self._latest)
        keep = t.isfinite()  # A user's law may never get there.
        keep[:-1] &= (t[1:] > t[:-1]) | (t[:-1] == 0)
        self._latest = torch.cat([self._latest, t[keep]])[-1:]
        return t[keep], Points(*(part[keep] for part in points))


def _shared_times(clock: FlowClock, segments: Sequence[Segment]) -> Tensor:
    ends = clock.start
    for segment in segments:
        ends = torch.where(segment.rows, segment.reach, ends)
    # The margin keeps the last row's arrival inside the times, whatever the rounding.
    last = clock.time(ends).nan_to_num(0.0, 0.0).max() * (1 + 1e-9)
    count = BATCH_TIMES if last > 0 else 1
    return last * torch.linspace(0, 1, count, dtype=last.dtype, device=last.device)


class Recorder:
    """Measures the collected states, and shows them to the callbacks."""

    def __init__(self, orbit: Orbit, callbacks: Sequence[Callback]) -> None:
        self._orbit, self._sampler, self._clock = orbit, orbit.sampler, orbit.clock
        self._callbacks, self._rtol = callbacks, min(orbit.method.tolerances.rtol, 1e-6)
        self._parts: list[Measured] = []
        self._shown = 0

    def record(self, times: Tensor | None) -> Measured:
        """Follow the orbit. Without callbacks, its states are measured together at the end."""
        z, segments = self._orbit.position.z, self._orbit.follow()
        if times is None and self._sampler.problem.batched:
            taken = list(segments)
            times, segments = _shared_times(self._clock, taken), iter(taken)
        collector = AtSteps(self._clock, z) if times is None else AtTimes(times, self._clock, z)
        for segment in segments:
            collector.take(segment)
            if self._callbacks:
                self._measure(*collector.drain())
        collector.finish(self._orbit.position)
        self._measure(*collector.drain())
        return Measured(*(torch.cat(column) for column in zip(*self._parts, strict=True)))

    def _measure(self, t: Tensor, points: Points) -> None:
        if not len(t):
            return
        count = min(max(PASS_ENTRIES // points.z[0].numel(), 1), PASS_STATES)
        plans = self._clock.law.value(self._clock.V0, t.unsqueeze(-1))
        for times, plan, *part in zip(*(x.split(count) for x in (t, plans, *points)), strict=True):
            z, sample = self._refine(Points(*part))
            pl, _ = self._sampler.constants(sample)
            self._parts.append(Measured(times, z, sample.V, plan, sample.size, pl))
            if self._callbacks:
                self._show(self._parts[-1])

    def _refine(self, points: Points) -> tuple[Tensor, Sample]:
        """Slide the states along the orbit, until the V measured there is at its level."""
        z, levels = points.z, -points.readings
        sample = self._sampler(z)
        for _ in range(MAX_REFINEMENTS if self._sampler.feedback.exact else 0):
            miss = sample.V.sqrt() - levels
            off = miss.abs() > self._rtol * levels + 2 * sample.noise
            if not off.any():
                break
            moved = torch.addcmul(z, miss.to(z.dtype).unsqueeze(-1), points.tangents)
            better = off & ((self._sampler(moved).V.sqrt() - levels).abs() < miss.abs())
            if not better.any():
                break
            z = torch.where(better.unsqueeze(-1), moved, z)
            sample = self._sampler(z)
        return z, sample

    def _show(self, part: Measured) -> None:
        problem = self._sampler.problem
        kept = on_schedule(part, self._orbit.goal.enough)
        for i, t in enumerate(part.t.tolist()):
            row = (i,) if problem.batched else (i, 0)
            reading = read(problem, part.z[row])
            numbers = part.V[row], part.plan[row], kept[row]
            numbers += reading.residuals, reading.objective, reading.multipliers  # type: ignore[assignment]
            snapshot = Snapshot(self._shown, t, *plain(numbers))
            self._shown += 1
            for callback in self._callbacks:
                callback(snapshot)


def on_schedule(part: Measured, enough: Tensor) -> Tensor:
    """Return where V keeps up with the plan, or has nowhere left to fall."""
    return (part.plan * (1 + SCHEDULE_RTOL) >= part.V) | (part.size <= enough)
