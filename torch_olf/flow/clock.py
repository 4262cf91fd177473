"""The time along an orbit. A law only rescales time: the orbit is the same for all.

A clock's *reading* rises along the orbit, and each time has its reading.
"""

import math

import torch
from torch import Tensor

from torch_olf.flow.methods.base import Attempt
from torch_olf.flow.sampling import Sampler
from torch_olf.laws import Law, PrescribedTime
from torch_olf.laws.numerical import FloatRate

#: Picard iterations for the time within a step. A law that ignores time needs two.
MAX_PICARD = 30


def rate(law: Law, V: Tensor, t: Tensor) -> Tensor:
    """Return sigma for tensors, also from a law that was written for floats."""
    try:
        sigma = law(V, t)
    except (TypeError, ValueError, RuntimeError):
        if V.numel() == 1:
            raise
        pairs = zip(*(x.flatten().tolist() for x in torch.broadcast_tensors(V, t)), strict=True)
        one = FloatRate(law)
        return V.new_tensor([one(*pair) for pair in pairs]).view_as(V)
    return torch.as_tensor(sigma, dtype=V.dtype, device=V.device).expand_as(V)


class PlanClock:
    """Where dV/dt = -sigma, V itself tells the time. The reading is -sqrt(V)."""

    def __init__(self, law: Law, V0: Tensor) -> None:
        self.law, self.V0 = law, V0
        self.start = -V0.sqrt()

    def reading(self, t: Tensor) -> Tensor:
        """Return the reading at the times ``t``."""
        return -self.law.value(self.V0, t).sqrt()

    def time(self, reading: Tensor) -> Tensor:
        """Invert :meth:`reading`."""
        return self.law.time_to(self.V0, reading.square())

    def advance(
        self, attempt: Attempt, start: Tensor, roots: Tensor, blur: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the readings at a step's nodes, where sqrt(V) is ``roots``, and their error."""
        return -roots, torch.zeros_like(start)


class IntegratedClock:
    """Otherwise dt/dτ = effort / sigma is integrated along each step.

    The reading is t, except under ``PrescribedTime``, where it is the plan's decay
    log(V0 / plan): that obeys the same equation with V for sigma, and has no pole.
    """

    def __init__(self, law: Law, V0: Tensor, sampler: Sampler, rtol: float) -> None:
        self.law, self.V0, self.start = law, V0, torch.zeros_like(V0)
        self._sampler, self._rtol = sampler, rtol
        self._pole = law if type(law) is PrescribedTime else None

    def reading(self, t: Tensor) -> Tensor:
        """Return the reading at the times ``t``."""
        t, law = t + self.start, self._pole
        if law is None:
            return t
        before = -law.mu * torch.log1p(-t.clamp(max=law.T) / (law.T + law.eps))
        return before + (t - law.T).relu() * (law.mu / law.eps if law.eps else 0.0)

    def time(self, reading: Tensor) -> Tensor:
        """Invert :meth:`reading`."""
        return reading if self._pole is None else self._pole.time_of_decay(reading)

    def advance(
        self, attempt: Attempt, start: Tensor, roots: Tensor, blur: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the readings at a step's nodes, and their error in tolerances."""
        grid, sampler, V = attempt.grid, self._sampler, attempt.sample.V
        # This is sigma·dt/du at the stages.
        effort = sampler.feedback.effort(V, sampler.steepness(attempt.sample.slope))
        effort = effort * sampler.scale * attempt.pace[1:]
        elapsed = torch.zeros_like(V)
        for _ in range(MAX_PICARD):
            sigma = V if self._pole else rate(self.law, V, start + elapsed)
            # Past a pole of the law, time would run backwards: the step must be rejected.
            sigma = torch.where(sigma > 0, sigma, math.nan)
            previous, elapsed = elapsed, torch.linalg.solve(grid.stage_derivative, effort / sigma)
            allowed = (self._rtol + blur) * (start + elapsed[grid.stages // 4])
            unsettled = (elapsed - previous).abs().amax(0) / allowed
            if not (unsettled > 0.1).any():
                break
        readings = start + torch.cat([torch.zeros_like(elapsed[:1]), elapsed])
        return readings, torch.maximum(grid.tail(elapsed).abs() / allowed, unsettled)


FlowClock = PlanClock | IntegratedClock
