"""The implicit method: all stages of a step by Newton's iteration, evaluated as one batch."""

from __future__ import annotations

import math
from typing import Protocol

import torch
from torch import Tensor

from torch_olf.flow.collocation import Collocation
from torch_olf.flow.dynamics import dot, norm
from torch_olf.flow.method import Attempt, Request, Tolerances, scaled_size
from torch_olf.flow.sampling import Sample, Sampler

MAX_ITERATIONS = 10
#: The iteration ends when its remaining error is this share of the tolerance,
CONVERGED = 0.3
#: and its last correction changed V by less than this share, so that first order is enough.
SMALL_CHANGE = 1e-4
#: Matrices are taken again when a correction is more than this share of the one before.
SLOW = 0.1
#: A polynomial whose error is this many tolerances is not worth more iterations.
HOPELESS = 30.0
#: A step that took more iterations than this does not grow.
EASY_ITERATIONS = 5


class Equations(Protocol):
    """The stage equations of one kind of orbit, with a way to solve their linearisation."""

    grid: Collocation
    #: dτ/du at the nodes, for the step that ``predict`` began.
    pace: Tensor

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step's length, which may be cut short, and a guess of the increments."""

    def linearise(self, points: Tensor) -> Sample:
        """Sample the stages, and renew the matrices there."""

    def correct(self, increments: Tensor, sample: Sample, tolerance: Tensor) -> Tensor:
        """Return Newton's correction."""

    def settle(self, increments: Tensor, sample: Sample) -> Sample:
        """Return the sample with what the solved equations tell about it."""

    def accept(self, rows: Tensor) -> None:
        """Note that the last step stands in these rows."""


class Implicit:
    """Solves the stage equations of each step."""

    exhausted = False

    def __init__(self, sampler: Sampler, equations: Equations, tolerances: Tolerances) -> None:
        self.sampler, self.equations, self.tolerances = sampler, equations, tolerances
        self.grid, self.accept = equations.grid, equations.accept

    def attempt(self, request: Request) -> Attempt:
        z, start, equations = request.z, request.start, self.equations
        tolerance = self._tolerance(z, z, start.V, start.slope, start.noise)
        h, increments = equations.predict(request, tolerance)
        working, solved = request.live, torch.zeros_like(request.live)
        previous, iterations = torch.full_like(h, math.nan), torch.zeros_like(h)
        renew = True
        for _ in range(MAX_ITERATIONS):
            points = z + increments
            sample = equations.linearise(points) if renew else self.sampler(points)
            tolerance = self._tolerance(z, points[-1], sample.V[-1], sample.slope[-1], sample.noise)
            correction = equations.correct(increments, sample, tolerance)
            correction = torch.where(working.unsqueeze(-1), correction, 0.0)
            increments, iterations = increments + correction, iterations + working
            change = dot(sample.slope, correction) / self.sampler.scale
            size = scaled_size(correction, tolerance).amax(0)
            ratio, previous = size / previous, size
            left = size * (ratio / (1 - ratio).clamp(min=0)).nan_to_num(1.0, math.inf).clamp(max=1)
            small = change.abs() <= SMALL_CHANGE * sample.V + 8 * sample.noise * sample.V.sqrt()
            solved = solved | (working & (left <= CONVERGED) & small.all(0))
            working = working & ~solved & size.isfinite()
            if not working.any():
                break
            error = scaled_size(self.grid.tail(increments), tolerance)
            hopeless = (error > HOPELESS) & (error > left)
            working = working & ~hopeless & ~((ratio > 1) & renew)
            if not working.any():
                break
            renew = bool((working & (ratio > SLOW)).any())
        V = (sample.V + change).clamp(min=0)
        size = sample.size * (V / sample.V).nan_to_num(1.0).sqrt()
        sample = equations.settle(increments, sample._replace(V=V, size=size))
        growth = torch.where(iterations > EASY_ITERATIONS, 1.0, math.inf)
        return Attempt(increments, sample, h, equations.pace, solved, tolerance, growth)

    def _tolerance(self, z: Tensor, end: Tensor, V: Tensor, slope: Tensor, noise: Tensor) -> Tensor:
        return self.tolerances.allowed(z, end, V, norm(slope) / self.sampler.scale, noise)
