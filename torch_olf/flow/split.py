"""``HGD``'s field under inequalities, split into a smooth part and the kinks.

The smooth part is T = (∇ₓL, g, h) as a function of ζ = (x, p(λ), μ), where p is the smooth positive
part. It needs the callables and autograd, and its matrices change slowly. The kinks, p and
φ(λ, -g), act entry by entry and have closed forms, so they are exact at every stage for nothing.

States have shape (points, rows, n), as in ``sampling``. What comes back has the highest precision,
and the field and its derivative are in the coordinates of ``MultiplierChart``.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.flow.chart import MultiplierChart
from torch_olf.flow.sampling import Sampler
from torch_olf.linear.jacobian import dense_blocks, pull_back, recording, tracked

#: An affine model holds while it misses T by at most this many rounding units of its terms.
MODEL_ULPS = 32


class Matrices(NamedTuple):
    """∇T, and the Hessian of ωᵀT with ω = ∂V/∂T held fixed. Each is (points, rows, n, n)."""

    first: Tensor
    second: Tensor

    def at(self, points: slice) -> Matrices:
        """Return those of some points. A single pair serves all."""
        return self if len(self.first) == 1 else Matrices(self.first[points], self.second[points])


def times(v: Tensor, matrices: Tensor) -> Tensor:
    """Return each vector times its matrix, or times the one matrix of its row."""
    if len(matrices) == 1:
        return (v.transpose(0, 1) @ matrices[0]).transpose(0, 1)
    return (v.unsqueeze(-2) @ matrices).squeeze(-2)


class Kinks:
    """The closed forms at the multipliers ``lam``, once the smooth part ``T`` is known.

    Attributes:
        S: The stationarity vector.
        stretch: dλ/dw for the multipliers, which is their ``slope`` p', and 1 for the rest.
        weights: ω = ∂V/∂T.
        own: The part of the field that does not pass through T.
    """

    def __init__(self, chart: MultiplierChart, lam: Tensor, slope: Tensor, T: Tensor) -> None:
        self.T, self._entries, self._slope = T, chart.entries, slope
        g, self._width = T[..., chart.entries], torch.hypot(lam, chart.eps)
        radius, total = torch.hypot(self._width, g), lam - g
        # As in fischer_burmeister, the direct form cancels where the total is positive.
        apart = radius + total.abs()
        phi = torch.where(total > 0, torch.addcmul(chart.eps**2, lam, g, value=2) / apart, apart)
        self._cosine, self._sine, self._phi, self._radius = lam / radius, g / radius, phi, radius
        self._own = (self._cosine - 1).mul_(phi)
        self.S, self.weights, self.own, self.stretch = self._placed(
            torch.stack([T, T, torch.zeros_like(T), torch.ones_like(T)]),
            torch.stack([phi, torch.addcmul(phi, phi, self._sine), self._own / slope, slope]),
        )
        self.V = self.S.square().sum(-1).mul_(0.5)

    def _placed(self, whole: Tensor, part: Tensor) -> Tensor:
        whole[..., self._entries] = part
        return whole

    def head(self, count: int) -> Kinks:
        """Return those of the first points."""
        part = copy.copy(self)
        vars(part).update({k: v[:count] for k, v in vars(self).items() if isinstance(v, Tensor)})
        return part

    def curvature(self) -> Curvature:
        """Return what the kinks add to the field's derivative."""
        cosine, sine, bend = self._cosine, self._sine, self._phi / self._radius
        by_lam, by_g = cosine - 1, sine + 1
        # The chart cancels the stiff term p''·a and leaves this, with p''/p' = 2(1 - p')/width.
        turn = (self._slope - 1).mul_(self._own).div_(self._width)
        outer = torch.addcmul(by_g, bend, 1 - sine).mul_(by_g)
        mixed = torch.addcmul(by_lam * by_g, bend * cosine, sine, value=-1)
        inner = torch.addcmul(by_lam, bend, cosine + 1, value=-1).mul_(by_lam).add_(turn, alpha=2)
        whole = self.T.new_zeros(3, *self.T.shape)
        whole[0] = 1
        return Curvature(self.stretch, *self._placed(whole, torch.stack([outer, mixed, inner])))


class Curvature(NamedTuple):
    """Per entry: dλ/dw, and the second derivatives of V in T, in T and λ, and in λ."""

    stretch: Tensor
    outer: Tensor
    mixed: Tensor
    inner: Tensor

    def at(self, points: slice) -> Curvature:
        """Return those of some points."""
        return Curvature(*(part[points] for part in self))

    def symmetric(self, matrices: Matrices) -> Tensor:
        """Return the symmetric N for which the field's derivative is N·stretch / stretchᵀ."""
        columns = self.stretch.unsqueeze(-2)
        K = matrices.first * columns
        half = (K.mT @ (K * self.outer.unsqueeze(-1))).addcmul_(
            matrices.second, columns * columns.mT
        )
        cross = K * self.mixed.unsqueeze(-1)
        half.diagonal(0, -2, -1).add_(self.inner)
        return half.add_(cross).add_(cross.mT)

    def diagonal(self, matrices: Matrices) -> Tensor:
        """Return the diagonal of the field's derivative."""
        smooth = times(self.outer, matrices.first.square()) + matrices.second.diagonal(0, -2, -1)
        return torch.addcmul(self.inner, smooth, self.stretch.square())

    def product(self, matrices: Matrices, v: Tensor) -> Tensor:
        """Return the field's derivative times ``v``."""
        of_lam = v * self.stretch
        of_zeta = of_lam * self.stretch
        of_T = times(of_zeta, matrices.first.mT)
        found = times(torch.addcmul(self.outer * of_T, self.mixed, of_lam), matrices.first)
        found = found.add(times(of_zeta, matrices.second)).addcmul_(self.inner, v)
        return found.addcdiv_(self.mixed * of_T, self.stretch)


class SplitSample(NamedTuple):
    """What is known at some states. ``field`` is ∇V in the chart: the orbit moves against it."""

    zeta: Tensor
    kinks: Kinks
    field: Tensor


class SmoothModel(NamedTuple):
    """The smooth part to first order around ``zeta`` (rows, n)."""

    zeta: Tensor
    T: Tensor
    matrices: Matrices

    def __call__(self, zeta: Tensor) -> Tensor:
        return self.T + times(zeta - self.zeta, self.matrices.first.mT)

    def sample(self, zeta: Tensor, kinks: Kinks) -> SplitSample:
        """Return the sample whose field has this model's ∇T."""
        return SplitSample(zeta, kinks, kinks.own + times(kinks.weights, self.matrices.first))

    def where(self, rows: Tensor, other: SmoothModel) -> SmoothModel:
        """Return this model in the given rows, and ``other`` elsewhere."""
        rows = rows.unsqueeze(-1)
        matrices = map(torch.where, [rows.unsqueeze(-1)] * 2, self.matrices, other.matrices)
        zeta, T = map(torch.where, [rows] * 2, self[:2], other[:2])
        return SmoothModel(zeta, T, Matrices(*matrices))


class SplitSampler:
    """Evaluates a problem with smoothed inequalities under V = ½|S|²."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, problem = sampler, sampler.problem
        self.problem, n = problem, problem.size
        self.chart = MultiplierChart(slice(n, n + problem.inequality_count), problem.eps)
        self._forces = problem.force_signs()

    def _inputs(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return ζ, λ and p'(λ)."""
        zeta = wide(points).clone()
        lam = wide(points[..., self.chart.entries])
        zeta[..., self.chart.entries], slope = self.chart.positive_part(lam)
        return zeta, lam, slope

    def _smooth(self, zeta: Tensor, graph: bool) -> tuple[Tensor, Tensor]:
        """Return a leaf for ζ, and T."""
        problem, leaf = self.problem, self.sampler.track(zeta.to(self.problem.x0.dtype))
        x, y = leaf.split_with_sizes([problem.size, problem.state_size - problem.size], -1)
        return leaf, torch.cat(problem.conditions(x, y, graph)[:2], -1)

    @recording()
    def __call__(
        self, points: Tensor, linearise: Tensor | None = None
    ) -> tuple[SplitSample, Tensor, Matrices | None]:
        """Return the sample, the rounding of sqrt(V), and the matrices at ``linearise``."""
        count, n = len(points), self.problem.size
        parts = [points, self.sampler.nudged(points[-1:])]
        copies = linearise is not None and self.sampler.copies_pay(linearise, n)
        if linearise is not None and copies:
            parts.append(linearise.repeat_interleave(n, 0))
        sample, pulled, leaves = self._evaluate(torch.cat(parts), copies)
        lines = None
        if copies:
            units = torch.zeros_like(sample.zeta, dtype=pulled.dtype)
            units[count + 1 :].unflatten(0, (-1, n))[..., :n].diagonal(0, 1, 3).fill_(1.0)
            found = pull_back([pulled], leaves, [units.view_as(pulled)], False)
            lines = [part.view_as(units)[count + 1 :].unflatten(0, (-1, n)) for part in found]
            lines = [part.transpose(1, 2) for part in lines]
        elif linearise is not None:
            _, pulled, leaves = self._evaluate(linearise, True)
            found = dense_blocks(pulled[..., :n], leaves)
            lines = [part.reshape(*linearise.shape[:2], n, -1) for part in found]
        noise = self.sampler.noise(sample.kinks.S[count - 1 : count + 1])
        sample = SplitSample(sample.zeta[:count], sample.kinks.head(count), sample.field[:count])
        return sample, noise, None if lines is None else self._matrices(*lines)

    def _evaluate(self, points: Tensor, graph: bool) -> tuple[SplitSample, Tensor, list[Tensor]]:
        """Return the sample, and ∇Tᵀω with the leaves ζ and ω that it depends on."""
        zeta, lam, slope = self._inputs(points)
        leaf, T = self._smooth(zeta, True)
        kinks = Kinks(self.chart, lam, slope, wide(T.detach()).view_as(zeta))
        # The factor keeps the product in the range of float32.
        scale = self.sampler.scale.unsqueeze(-1)
        weights = tracked((kinks.weights * scale).to(T.dtype).view_as(T))
        (pulled,) = pull_back([T], [leaf], [weights], graph)
        field = torch.addcdiv(kinks.own, pulled.detach().view_as(zeta), scale)
        return SplitSample(zeta, kinks, field), pulled, [leaf, weights]

    def _matrices(self, second: Tensor, first: Tensor) -> Matrices:
        """Return the matrices from the variables' rows of the second, and columns of the first."""
        n, size = second.shape[-2:]
        K, Q = whole = self.sampler.scale.new_zeros(2, *second.shape[:2], size, size)
        K[..., :n] = first.mT
        K[..., :n, n:] = first[..., n:] if self._forces is None else first[..., n:] * self._forces
        second = second / self.sampler.scale[:, None, None]
        Q[..., :n], Q[..., :n, :] = second.mT, second
        # They only steer an iteration, so a third derivative that does not exist is no fault.
        whole.nan_to_num_(0.0, 0.0, 0.0)
        return Matrices(K, Q)

    def modelled(self, points: Tensor, model: SmoothModel) -> SplitSample:
        """Return the sample under ``model``, with no call of the callables."""
        zeta, lam, slope = self._inputs(points)
        return model.sample(zeta, Kinks(self.chart, lam, slope, model(zeta)))

    @recording()
    def confirm(self, points: Tensor, model: SmoothModel) -> tuple[SplitSample, Tensor, Tensor]:
        """Return the sample with T as measured, the rounding, and per row if ``model`` holds."""
        zeta, lam, slope = self._inputs(torch.cat([points, self.sampler.nudged(points[-1:])]))
        T = wide(self._smooth(zeta, False)[1].detach()).view_as(zeta)
        terms = times(zeta.abs() + model.zeta.abs(), model.matrices.first.abs().mT)
        terms = terms.add_(T.abs()).add_(model.T.abs()).mul_(MODEL_ULPS * self.problem.precision)
        holds = ((T - model(zeta)).abs_() <= terms).all(-1).all(0)
        kinks = Kinks(self.chart, lam, slope, T)
        sample = model.sample(zeta[:-1], kinks.head(len(points)))
        return sample, self.sampler.noise(kinks.S[-2:]), holds
