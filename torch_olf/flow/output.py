"""Dense output: reading the states to report off the steps, and measuring V there."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.flow.clock import FlowClock
from torch_olf.flow.orbit import Orbit, Segment
from torch_olf.monitor.outlook import Outlook
from torch_olf.monitor.snapshot import Callback, Snapshot, with_outlook
from torch_olf.problems.report import plain, read

#: V is on schedule up to this share above the plan.
SCHEDULE_RTOL = 1e-3
#: Without ``t``: the points that are reported of each step, and as many more per e-fold of |S|.
POINTS_PER_STEP = 3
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

    def take(self, index: slice | Tensor) -> Points:
        return Points(*(part[index] for part in self))


class Measured(NamedTuple):
    """Reported states and what holds there, each with the times first and the rows second."""

    t: Tensor
    z: Tensor
    V: Tensor
    plan: Tensor
    size: Tensor
    pl: Tensor


def record(orbit: Orbit, t: Tensor | None, callbacks: Sequence[Callback]) -> Measured:
    """Follow the orbit, and return its states at the times ``t``, or else a few of each step.

    Callbacks see the states as they come. Without any, all are measured together at the end.
    """
    z, segments, clock = orbit.position.z, orbit.follow(), orbit.clock
    if t is None and orbit.sampler.problem.batched:
        taken = list(segments)
        t, segments = _shared_times(clock, taken), iter(taken)
    if t is None:
        pieces = _of_steps(clock, z, segments)
        timed = _with_times(clock, pieces if callbacks else [Points(*_joined(pieces))])
    else:
        timed = _at_times(orbit, z, segments, t, eager=bool(callbacks))
    count = min(max(PASS_ENTRIES // z.numel(), 1), PASS_STATES)
    parts, shown = [], 0
    for times, points in timed:
        for first in range(0, len(times), count):
            span = slice(first, first + count)
            parts.append(_measure(orbit, times[span], points.take(span)))
            if callbacks:
                _show(orbit, parts[-1], shown, callbacks)
                shown += len(parts[-1].t)
    return Measured(*_joined(parts))


def _joined(parts: Iterable[tuple[Tensor, ...]]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*parts, strict=True)]


def _locate(segment: Segment, readings: Tensor) -> Points:
    """Return the points of a step at which the clock has the given readings (points, rows)."""
    grid = segment.grid
    weights = grid.weights(grid.invert(segment.readings, readings))
    slopes = weights @ grid.derivative
    slopes = slopes / (slopes * segment.readings.T).sum(-1, keepdim=True)
    moves, tangents = grid.combine(torch.cat([weights, slopes]), segment.increments).chunk(2)
    z = segment.chart.move(segment.z, moves)
    return Points(readings, z, segment.chart.tangents(z, tangents))


def _at_times(
    orbit: Orbit, z: Tensor, segments: Iterable[Segment], t: Tensor, eager: bool
) -> Iterator[tuple[Tensor, Points]]:
    """Yield the times and their points: if ``eager``, as soon as all rows have passed them."""
    goals = orbit.clock.reading(t.unsqueeze(-1))
    states = z.repeat(len(t), 1, 1)
    points = Points(goals.clone(), states, torch.zeros_like(states))
    pending, handed = goals > orbit.clock.start, 0
    for segment in segments:
        # A row that has arrived stays where it is.
        due = pending & segment.rows & ((goals <= segment.reach) | segment.last)
        if len(times := due.any(-1).nonzero()[:, 0]):
            found = _locate(segment, torch.minimum(goals[times], segment.reach))
            for kept, new in zip(points, found, strict=True):
                kept[due] = new[due[times]]
            pending = pending & ~due
        if eager:
            passed = int((pending.any(-1).cumsum(0) == 0).sum())
            yield t[handed:passed], points.take(slice(handed, passed))
            handed = passed
    # The times that no step reached get the last state.
    points.readings[pending] = orbit.position.reading.expand_as(goals)[pending]
    states[pending] = orbit.position.z.expand_as(states)[pending]
    yield t[handed:], points.take(slice(handed, None))


def _of_steps(clock: FlowClock, z: Tensor, segments: Iterable[Segment]) -> Iterator[Points]:
    """Yield the start of a single problem, and then some stages and the end of each step."""
    yield Points(clock.start[None], z[None], torch.zeros_like(z[None]))
    for segment in segments:
        count = POINTS_PER_STEP * (1 + max(float(segment.fall), 0.0))
        stride = max(round(segment.grid.stages / count), 1)
        inner = segment.readings[stride:-1:stride]
        yield _locate(segment, torch.cat([inner[inner < segment.reach], segment.reach])[:, None])


def _with_times(clock: FlowClock, pieces: Iterable[Points]) -> Iterator[tuple[Tensor, Points]]:
    """Yield each piece after its times, which never fall. Of equal times, the last one counts."""
    latest = 0.0
    for points in pieces:
        t = clock.time(points.readings)[:, 0].cummax(0).values.clamp(min=latest)
        keep = t.isfinite()  # A user's law may never get there.
        keep[:-1] &= (t[1:] > t[:-1]) | (t[:-1] == 0)
        latest = max(t[keep].tolist(), default=latest)
        yield t[keep], points.take(keep)


def _shared_times(clock: FlowClock, segments: Sequence[Segment]) -> Tensor:
    ends = clock.start
    for segment in segments:
        ends = torch.where(segment.rows, segment.reach, ends)
    # The margin keeps the last row's arrival inside the times, whatever the rounding.
    last = clock.time(ends).nan_to_num(0.0, 0.0).max() * (1 + 1e-9)
    count = BATCH_TIMES if last > 0 else 1
    return last * torch.linspace(0, 1, count, dtype=last.dtype, device=last.device)


def _measure(orbit: Orbit, t: Tensor, points: Points) -> Measured:
    """Slide the states along the orbit until V is at its level, and return what holds there."""
    sampler, clock, rtol = orbit.sampler, orbit.clock, min(orbit.method.tolerances.rtol, 1e-6)
    z, levels, sample = points.z, -points.readings, sampler(points.z)
    for _ in range(MAX_REFINEMENTS if sampler.feedback.exact else 0):
        miss = sample.V.sqrt() - levels
        off = miss.abs() > rtol * levels + 2 * sample.noise
        if not off.any():
            break
        moved = torch.addcmul(z, miss.to(z.dtype).unsqueeze(-1), points.tangents)
        better = off & ((sampler(moved).V.sqrt() - levels).abs() < miss.abs())
        if not better.any():
            break
        z = torch.where(better.unsqueeze(-1), moved, z)
        sample = sampler(z)
    plan = clock.law.value(clock.V0, t.unsqueeze(-1))
    return Measured(t, z, sample.V, plan, sample.size, sampler.constants(sample)[0])


def _show(orbit: Orbit, part: Measured, first: int, callbacks: Sequence[Callback]) -> None:
    problem, kept = orbit.sampler.problem, on_schedule(part, orbit.goal.enough)
    for i, t in enumerate(part.t.tolist()):
        row = (i,) if problem.batched else (i, 0)
        residuals, multipliers, objective, _ = read(problem, part.z[row])
        numbers = part.V[row], part.plan[row], kept[row], residuals, objective, multipliers
        snapshot = with_outlook(Snapshot(first + i, t, *plain(numbers)), Outlook())
        for callback in callbacks:
            callback(snapshot)


def on_schedule(part: Measured, enough: Tensor) -> Tensor:
    """Return where V keeps up with the plan, or has nowhere left to fall."""
    return (part.plan * (1 + SCHEDULE_RTOL) >= part.V) | (part.size <= enough)
