"""The implicit method: all stages of a step by Newton's iteration, evaluated as one batch."""

import abc
import math

import torch
from torch import Tensor

from torch_olf.flow.dynamics import dot, norm
from torch_olf.flow.methods.base import Attempt, Method, Request, Tolerances, scaled_size
from torch_olf.flow.sampling import FlowSample, Sampler

MAX_ITERATIONS = 10
#: The iteration ends when its remaining error is this share of the tolerance,
CONVERGED = 0.3
#: and its last correction changed V by less than this share, so that first order is enough.
SMALL_CHANGE = 1e-4
#: Matrices are taken again when the old ones would need more than this many further iterations.
RENEWAL_COST = 4
#: A step that took more iterations than this does not grow.
EASY_ITERATIONS = 5
#: A multiplier that heads across 0 may shrink to this share of itself in one step.
KEEP = 0.1
#: The shares of a step at which its prediction is searched for a crossing.
SHARES = torch.logspace(-3, 0, 128, dtype=torch.float64, device="cpu")


class Convergence:
    """How one row's iteration stands."""

    def __init__(self, working: bool) -> None:
        self.working, self.solved = working, False
        self._previous, self.iterations = math.nan, 0

    def update(self, fresh: bool, size: float, whole: float, excess: float) -> bool:
        """Note an iteration, and return whether the next one should take the matrices again.

        ``fresh`` is whether this one did. ``size`` is its correction and ``whole`` the step, both
        in tolerances.
        """
        if not self.working:
            return False
        self.iterations += 1
        ratio = size / self._previous if self._previous > 0 else 0.5
        left = size * ratio / (1 - ratio) if ratio < 0.5 else size
        self.solved = left <= CONVERGED and excess <= 0
        diverges = not math.isfinite(size) or (fresh and ratio > 1)
        self.working = not (self.solved or diverges)
        if fresh:  # The matrices are now off by about as much as the correction moved the stages.
            ratio = size / max(whole, 1.0) if self.iterations == 1 else ratio * ratio
        self._previous = size
        return self.working and size * min(ratio, 1.0) ** RENEWAL_COST > CONVERGED


class Implicit(Method):
    """Solves the stage equations of each step. A subclass states them, and their linearisation."""

    #: dτ/du at the nodes, for the step that ``predict`` began.
    pace: Tensor

    def __init__(self, sampler: Sampler, tolerances: Tolerances, stages: int) -> None:
        super().__init__(sampler, tolerances, stages)
        problem = self.problem = sampler.problem
        self.multipliers = slice(problem.size, problem.size + problem.inequality_count)
        self.shares = SHARES.to(self.grid.nodes).unsqueeze(-1)
        self.middle = slice(stages // 2, stages // 2 + 1)

    @abc.abstractmethod
    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step's length, which may be cut short, and a guess of the increments."""

    @abc.abstractmethod
    def linearise(self, points: Tensor) -> FlowSample:
        """Sample the stages, and renew the matrices there."""

    @abc.abstractmethod
    def correct(self, increments: Tensor, sample: FlowSample) -> Tensor:
        """Return Newton's correction."""

    @abc.abstractmethod
    def settle(self, increments: Tensor, sample: FlowSample) -> FlowSample:
        """Return the sample with what the solved equations tell about it."""

    def attainable(self, tolerance: Tensor, sample: FlowSample) -> Tensor:
        """Return the tolerance, widened to what rounding does to the corrections."""
        return tolerance

    def attempt(self, request: Request) -> Attempt:
        z = request.z
        tolerance = self._tolerance(z, z, request.start)
        h, increments = self.predict(request, tolerance)
        rows = [Convergence(live) for live in request.live.tolist()]
        renew = True
        for _ in range(MAX_ITERATIONS):
            points = z + increments
            sample = self.linearise(points) if renew else self.sampler(points)
            if renew:
                tolerance = self.attainable(self._tolerance(z, points[-1], sample.end()), sample)
            correction = self.correct(increments, sample)
            if not all(row.working for row in rows):
                idle = request.live.new_tensor([[not row.working] for row in rows])
                correction = correction.masked_fill(idle, 0.0)
            increments = increments + correction
            change = dot(sample.slope, correction) / self.sampler.scale
            sizes = scaled_size(torch.stack([correction.abs().amax(0), increments[-1]]), tolerance)
            facts = torch.cat(
                [sizes, excess(change, sample.V, sample.noise)]
            ).T.tolist()  # In one transfer.
            wishes = [row.update(renew, *fact) for row, fact in zip(rows, facts, strict=True)]
            if not any(row.working for row in rows):
                break
            renew = any(wishes)
        V = (sample.V + change).clamp(min=0)
        size = sample.size * (V / sample.V).nan_to_num(1.0).sqrt()
        sample = self.settle(increments, sample._replace(V=V, size=size))
        solved = request.live.new_tensor([row.solved for row in rows])
        growth = h.new_tensor([1 if row.iterations > EASY_ITERATIONS else math.inf for row in rows])
        return Attempt(self.grid, increments, sample, h, self.pace, solved, tolerance, growth)

    def share_before_kink(self, z: Tensor, moves: Tensor, tolerance: Tensor) -> Tensor:
        """Return the share of the step to take, from the multipliers' ``moves`` at ``shares``.

        Where a multiplier crosses 0, ∇S jumps within a layer as wide as eps, and no polynomial
        fits a step across it. Finding that out by rejected steps doubles the cost of a flow.
        """
        multipliers, width = z[:, self.multipliers], tolerance[:, self.multipliers]
        if self.problem.kkt == "smoothed":
            width = width + self.problem.eps
        margins = (multipliers + moves) * multipliers.sign() + width
        beyond = (margins < KEEP * multipliers.abs()) & (margins.amin(0) < 0)
        allowed = (beyond.any(-1).cumsum(0) == 0).sum(0)
        return self.shares[(allowed - 1).clamp(min=0), 0]

    def _tolerance(self, z: Tensor, end: Tensor, at: FlowSample) -> Tensor:
        return self.tolerances.allowed(z, end, at.V, norm(at.slope) / self.sampler.scale, at.noise)


def excess(change: Tensor, V: Tensor, noise: Tensor) -> Tensor:
    """Return by how much a change of V exceeds what counts as small, at the worst stage."""
    small = torch.addcmul(SMALL_CHANGE * V, noise, V.sqrt(), value=8)
    return (change.abs() - small).amax(0, keepdim=True)
