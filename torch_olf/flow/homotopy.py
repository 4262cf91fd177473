"""The stage equations of ``Newton``, whose orbit is the homotopy S(z) = r·S(z0) as r falls to 0."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_olf.flow.collocation import Collocation
from torch_olf.flow.dynamics import KRYLOV_LIMIT, norm
from torch_olf.flow.kinks import Kinks
from torch_olf.flow.method import Request, straight_pace
from torch_olf.flow.sampling import Sample, Sampler
from torch_olf.linear.krylov import gmres

#: The most e-folds of |S| in one step, so that the stages stay spread over the levels of V.
MAX_FALL = 4.0
#: The accuracy of a matrix-free solve.
KRYLOV_RTOL = 1e-5
#: Up to this many entries in all, each stage gets its own matrix.
STAGEWISE_ENTRIES = 2**14


class Homotopy:
    """Predicts along the tangent and corrects each stage by itself; r is linear in u."""

    pace: Tensor

    def __init__(
        self, sampler: Sampler, grid: Collocation, start: Sample, matrix: Tensor | None
    ) -> None:
        self.sampler, self.grid = sampler, grid
        self._kinks = Kinks(sampler.problem, grid.nodes)
        self._heading = start.drift / norm(start.drift).to(start.drift.dtype).unsqueeze(-1)
        self._start = self._latest = matrix
        self._stagewise = matrix is None or grid.stages * matrix.numel() <= STAGEWISE_ENTRIES

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        h, drift = request.h.clamp(max=MAX_FALL), request.start.drift
        self._live = request.live.unsqueeze(-1)
        if self._start is None:
            self._jacobian = self.sampler.jacobian(request.z[None])
        else:
            self._factors = torch.linalg.lu_factor_ex(self._start)[:2]
        tangent = self._solve(-drift[None])
        if self._kinks.present:
            falls = -torch.expm1(-self._kinks.shares * h).to(drift.dtype)
            moves = falls.unsqueeze(-1) * tangent[..., self._kinks.entries]
            h = h * self._kinks.share(request.z, moves, tolerance)
        fall, self.pace = straight_pace(self.grid, h, 1.0)
        sizes = (1 - fall[1:]) * norm(drift)
        self._targets = sizes.to(drift.dtype).unsqueeze(-1) * self._heading
        return h, fall[1:].to(drift.dtype).unsqueeze(-1) * tangent

    def linearise(self, points: Tensor) -> Sample:
        if self._start is None:
            self._jacobian = self.sampler.jacobian(points)
            return self.sampler(points)
        middle = points[self.grid.stages // 2].unsqueeze(0)
        sample = self.sampler(points, points if self._stagewise else middle)
        assert sample.matrices is not None
        self._latest = sample.matrices[-1]
        self._factors = torch.linalg.lu_factor_ex(sample.matrices.squeeze(0))[:2]
        return sample

    def correct(self, increments: Tensor, sample: Sample, tolerance: Tensor) -> Tensor:
        return self._solve(self._targets - sample.drift)

    def _solve(self, b: Tensor) -> Tensor:
        if self._start is None:
            flat = torch.where(self._live, b, 0.0).view_as(self._jacobian.z)
            x, left = gmres(self._jacobian.jvp, flat, KRYLOV_RTOL, KRYLOV_LIMIT)
            # A solve that got nowhere must not pass for a small correction.
            return (x + torch.where(torch.as_tensor(left) < 0.5, 0.0, torch.nan)).view_as(b)
        if self._factors[0].ndim > b.ndim:
            return torch.linalg.lu_solve(*self._factors, b.unsqueeze(-1)).squeeze(-1)
        return torch.linalg.lu_solve(*self._factors, b.permute(1, 2, 0)).permute(2, 0, 1)

    def settle(self, increments: Tensor, sample: Sample) -> Sample:
        return sample._replace(drift=self._targets)

    def accept(self, rows: Tensor) -> None:
        if self._start is not None and self._latest is not None:
            self._start = torch.where(rows[:, None, None], self._latest, self._start)
