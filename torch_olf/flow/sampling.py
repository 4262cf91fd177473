"""Evaluating a flow at all stages of a step in one pass.

Here states have shape (points, rows, n), with one row for a problem that is not batched, and
numbers have shape (points, rows) and the highest precision.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.flow.dynamics import Dynamics, Evaluation, dot, norm
from torch_olf.linear.jacobian import Jacobian, probe, pull_back, tracked

#: Up to this many further entries, copies of a point in the same pass give its matrix fastest.
COPY_ENTRIES = 2**14
#: The rounding of V is measured by moving the state this many units in the last place.
NUDGE_ULPS = 2
#: Half precision has no digits to spare for margins, so only this share of its rounding counts.
HALF_PRECISION, HALF_SHARE = 1e-4, 0.125
#: The slope of V is lost in rounding where sqrt(V) is below this many times its noise.
CLEAR_OF_NOISE = 1e3


class FlowSample(NamedTuple):
    """What is known at some states.

    Attributes:
        size: |S|.
        drift: The feedback's scale·G.
        slope: scale·∇V.
        noise: How much sqrt(V) changes by rounding, at the last state.
        matrices: ∇G, at the states for which it was asked.
    """

    V: Tensor
    size: Tensor
    drift: Tensor
    slope: Tensor
    noise: Tensor
    matrices: Tensor | None = None

    def end(self) -> FlowSample:
        """Return the sample at the last state, without the first dimension."""
        matrix = None if self.matrices is None else self.matrices[-1]
        return FlowSample(
            self.V[-1], self.size[-1], self.drift[-1], self.slope[-1], self.noise, matrix
        )

    def where(self, rows: Tensor, other: FlowSample) -> FlowSample:
        """Return this sample of one state in the given rows, and ``other`` elsewhere."""
        masks = rows, rows, rows.unsqueeze(-1), rows.unsqueeze(-1), rows
        return FlowSample(*map(torch.where, masks, self[:-1], other[:-1]))


class Sampler:
    """Evaluates the flow that starts at ``z``, of shape (rows, n).

    Attributes:
        scale: Per row, about 1 / |S| at the start. It keeps ∇SᵀS in the range of float32.
    """

    def __init__(self, dynamics: Dynamics, z: Tensor) -> None:
        self.dynamics, self.problem = dynamics, dynamics.problem
        self.feedback = dynamics.feedback
        #: Whether ∇G is symmetric.
        self.symmetric = self.feedback.has_symmetric_drift(dynamics.symmetric)
        with torch.enable_grad():
            V = Evaluation(dynamics, self.track(z[None])).V.detach().view(-1)
        usable = (torch.finfo(z.dtype).tiny ** 2 < V) & V.isfinite()
        self.scale = torch.where(usable, V, 1.0).rsqrt()
        self._nudge = NUDGE_ULPS * self.problem.precision * probe(z)
        self._noise_share = HALF_SHARE if self.problem.precision > HALF_PRECISION else 1.0
        # Near a solution at 0, the callables still round at the scale that the variables had.
        self._floor = z.abs().clamp(max=1.0)
        self._floor[:, self.problem.size :] = 0

    def track(self, points: Tensor) -> Tensor:
        """Return a leaf without the dimensions that would cost the problem a needless vmap."""
        if not self.problem.batched:
            points = points.squeeze(1)
        return tracked(points.squeeze(0))

    def nudged(self, points: Tensor) -> Tensor:
        """Return states that differ from ``points`` by rounding."""
        return torch.addcmul(points, self._nudge, points.abs() + self._floor)

    def noise(self, S: Tensor) -> Tensor:
        """Return the rounding of sqrt(V), from S at a state and at its nudged copy."""
        return self._counted(norm(S[1] - S[0]).view(-1) * 0.5**0.5)

    def _counted(self, noise: Tensor) -> Tensor:
        return self._noise_share * noise.nan_to_num(0.0, 0.0)

    def _evaluate(self, z: Tensor, graph: bool) -> Evaluation:
        scale = self.scale if self.problem.batched else self.scale[0]
        return Evaluation(self.dynamics, z, graph, scale)

    @torch.enable_grad()
    def drift(self, points: Tensor) -> Tensor:
        """Return G alone."""
        at = self._evaluate(self.track(points), False)
        return self.feedback.drift(at).detach().view_as(points)

    @torch.enable_grad()
    def jacobian(self, points: Tensor) -> Jacobian:
        """Return ∇G at each point. Its vectors have the shape of its ``output``."""
        z = self.track(points)
        return Jacobian(self.feedback.drift(self._evaluate(z, True)), z, symmetric=self.symmetric)

    @torch.enable_grad()
    def __call__(self, points: Tensor, linearise: Tensor | None = None) -> FlowSample:
        """Return the sample at ``points``, with the dense ∇G at the states ``linearise``."""
        count, rows, n = points.shape
        parts = [points, self.nudged(points[-1:])]
        copies = linearise is not None and self.copies_pay(linearise, n)
        if linearise is not None and copies:
            parts.append(linearise.repeat_interleave(n, 0))
        z = self.track(torch.cat(parts))
        at = self._evaluate(z, copies)
        drift = self.feedback.drift(at)
        slope = drift if self.feedback.descends else at.scaled_gradient(graph=False)
        matrices = None
        if linearise is not None:
            if copies:
                matrices = self._from_copies(drift, z, count + 1)
            else:
                matrices = self.jacobian(linearise).dense()
            # They only steer an iteration, so a third derivative that does not exist is no fault.
            matrices = matrices.reshape(-1, rows, n, n).nan_to_num(0.0, 0.0, 0.0)
        V = at.V.detach().view(-1, rows)[: count + 1].clamp(min=0)
        if self.dynamics.custom is not None:
            size = norm(self.problem.assemble(self.track(points), False).detach()).view(-1, rows)
            noise = self._counted((V[-1].sqrt() - V[-2].sqrt()).abs())
        else:
            size, noise = (2 * V[:count]).sqrt(), self.noise(at.S.detach()[count - 1 :])
        drift, slope = (part.detach().view(-1, rows, n)[:count] for part in (drift, slope))
        return FlowSample(V[:count], size, drift, slope, noise, matrices)

    def copies_pay(self, points: Tensor, lines: int) -> bool:
        """Return whether some ``lines`` of each point's matrix come fastest from copies of it."""
        return self.dynamics.vectorised and points.numel() * lines <= COPY_ENTRIES

    def _from_copies(self, drift: Tensor, z: Tensor, first: int) -> Tensor:
        """Return the matrices of the points from ``first`` on, each of which is there n times."""
        n = z.shape[-1]
        units = z.new_zeros(z.shape)
        units[first:].view(-1, n, z[0].numel() // n, n).diagonal(0, 1, 3).fill_(1.0)
        (lines,) = pull_back([drift], [z], [units], False)
        return lines[first:].view(-1, n, z[0].numel() // n, n).transpose(1, 2)

    def steepness(self, slope: Tensor) -> Tensor:
        """Return |∇V|² from a sample's slope."""
        return (wide(slope).square().sum(-1) / self.scale) / self.scale

    def decay(self, sample: FlowSample) -> Tensor:
        """Return the rate at which sqrt(V) falls in τ."""
        if self.feedback.inverts:
            return torch.ones_like(sample.V)
        return dot(sample.slope, sample.drift) / (2 * self.scale * sample.V)

    def constants(self, sample: FlowSample, met: Tensor | bool = True) -> tuple[Tensor, Tensor]:
        """Return those on which the guarantee rests: |∇V|² / 2V, and ∇V·G / 2V if V may lead.

        They are inf at the states that were not ``met``, and where they are lost in rounding.
        """
        unmet = ~(met & (sample.V.sqrt() > CLEAR_OF_NOISE * sample.noise))
        pl = (self.steepness(sample.slope) / (2 * sample.V)).masked_fill(unmet, torch.inf)
        if not self.feedback.leads:
            return pl, torch.full_like(pl, torch.inf)
        m = dot(sample.slope, sample.drift) / (2 * sample.V * self.scale**2)
        return pl, m.masked_fill(unmet, torch.inf)
