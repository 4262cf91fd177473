"""The Radau IIA equations of dz/dτ = -G(z): with D the inverse Butcher matrix, DY/pace + G = 0."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_olf.flow.collocation import Collocation
from torch_olf.flow.dynamics import KRYLOV_LIMIT, norm
from torch_olf.flow.kinks import Kinks
from torch_olf.flow.method import Request
from torch_olf.flow.sampling import Sample, Sampler
from torch_olf.linear.shifted import Spectrum, solve_shifted

#: Up to this many unknowns in a step, each stage gets its own matrix, and one LU solves them all.
COUPLED_UNKNOWNS = 400
#: A matrix-free solve ends at this share of the tolerance, or of its right-hand side.
KRYLOV_SHARE, KRYLOV_RTOL = 0.05, 1e-5
#: The pace changes by at most exp(this) within a step.
MAX_GRADE = 5.0


class Radau:
    """What the dense and the matrix-free equations share."""

    pace: Tensor

    def __init__(self, sampler: Sampler, grid: Collocation) -> None:
        self.sampler, self.grid = sampler, grid
        self._middle = slice(grid.stages // 2, grid.stages // 2 + 1)

    def _velocity(self, increments: Tensor) -> Tensor:
        slopes = self.grid.apply(self.grid.stage_derivative, increments)
        return slopes / self.pace[1:].to(slopes.dtype).unsqueeze(-1)

    def settle(self, increments: Tensor, sample: Sample) -> Sample:
        # Unlike the G that was measured, this one is free of the stiff modes' iteration error.
        drift = -self._velocity(increments)
        return sample._replace(drift=drift, slope=drift if self.sampler.descends else sample.slope)


class DenseRadau(Radau):
    """Solves by factorisation, from the exact solution of the linearised flow.

    The pace grows exponentially within a step, in proportion to the orbit's age: a sum of
    decaying modes is smoother in log τ than in τ, which allows several times longer steps.
    """

    def __init__(self, sampler: Sampler, grid: Collocation, z: Tensor, matrix: Tensor) -> None:
        super().__init__(sampler, grid)
        rows, n = z.shape
        self._coupled = grid.stages * n * rows ** (1 / 3) <= COUPLED_UNKNOWNS
        self._kinks = Kinks(sampler.problem, grid.nodes)
        self._start = self._latest = matrix
        self._unit = torch.eye(n if self._coupled else grid.stages, dtype=z.dtype, device=z.device)

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        h, drift = request.h, request.start.drift
        spectrum = Spectrum(self._start, self.sampler.symmetric)
        if self._kinks.present:
            moves = spectrum.relax(drift, self._kinks.shares * h, self._kinks.entries)
            h = h * self._kinks.share(request.z, moves, tolerance)
        grade = torch.log1p(h / request.age).clamp(1e-8, MAX_GRADE)
        rise, unit = torch.expm1(grade * self.grid.nodes.unsqueeze(-1)), h / torch.expm1(grade)
        self.pace = unit * grade * (rise + 1)
        self._derivative = (self.grid.stage_derivative / self.pace[1:].T.unsqueeze(-1)).to(drift)
        return h, spectrum.relax(drift, unit * rise[1:])

    def linearise(self, points: Tensor) -> Sample:
        sample = self.sampler(points, points if self._coupled else points[self._middle])
        assert sample.matrices is not None
        self._latest = sample.matrices[-1]
        if self._coupled:
            self._factorise(sample.matrices)
        else:
            self._spectrum = Spectrum(self._latest, self.sampler.symmetric)
            blocks = self._spectrum.values[..., None, None] * self._unit
            self._inverses = torch.linalg.inv_ex(blocks + self._derivative.unsqueeze(1)).inverse
        return sample

    def _factorise(self, matrices: Tensor) -> None:
        stages, rows, n, _ = matrices.shape
        whole = matrices.new_zeros(rows, stages, n, stages, n)
        whole.diagonal(0, 2, 4).copy_(self._derivative.unsqueeze(-1))
        whole.diagonal(0, 1, 3).add_(matrices.permute(1, 2, 3, 0))
        # The transpose is in LAPACK's layout already.
        self._factors = torch.linalg.lu_factor_ex(whole.view(rows, stages * n, -1).mT)[:2]

    def correct(self, increments: Tensor, sample: Sample, tolerance: Tensor) -> Tensor:
        residual = (-sample.drift - self._velocity(increments)).transpose(0, 1)
        if self._coupled:
            flat = residual.reshape(len(residual), -1, 1)
            solution = torch.linalg.lu_solve(*self._factors, flat, adjoint=True)
            return solution.view_as(residual).transpose(0, 1)
        modes = self._spectrum.to_modes(residual).mT.unsqueeze(-1)
        return self._spectrum.from_modes((self._inverses @ modes).squeeze(-1).mT).transpose(0, 1)

    def accept(self, rows: Tensor) -> None:
        self._start = torch.where(rows[:, None, None], self._latest, self._start)


class KrylovRadau(Radau):
    """Solves with products alone. D is diagonalised, which leaves one shifted system per pair."""

    def __init__(self, sampler: Sampler, grid: Collocation, z: Tensor) -> None:
        super().__init__(sampler, grid)
        shifts, vectors = torch.linalg.eig(grid.stage_derivative.cpu())
        upper = shifts.imag > 0  # The stage count is even, so all shifts come in conjugate pairs.
        tables = shifts[upper], 2 * vectors[:, upper], torch.linalg.inv(vectors)[upper]
        dtype = torch.promote_types(z.dtype, torch.complex64)
        self._shifts, self._out, self._into = (table.to(z.device, dtype) for table in tables)

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        self.pace = request.h.expand(self.grid.stages + 1, -1)
        self._live = request.live
        self._record(request.z[None])
        return request.h, self._solve(
            -request.start.drift.expand(self.grid.stages, -1, -1), tolerance
        )

    def _record(self, point: Tensor) -> None:
        self._jacobian = self.sampler.jacobian(point.expand(self.grid.stages, -1, -1).clone())

    def linearise(self, points: Tensor) -> Sample:
        self._record(points[self._middle])
        return self.sampler(points)

    def correct(self, increments: Tensor, sample: Sample, tolerance: Tensor) -> Tensor:
        return self._solve(-sample.drift - self._velocity(increments), tolerance)

    def _solve(self, residual: Tensor, tolerance: Tensor) -> Tensor:
        residual = torch.where(self._live.unsqueeze(-1), residual, 0.0)
        b = self.grid.apply(self._into, residual.to(self._into.dtype))
        shifts = self._shifts.unsqueeze(-1) / self.pace[0].to(residual.dtype)
        # The error of a solve is at most its residual over the shift.
        enough = KRYLOV_SHARE * shifts.abs() * b.shape[-1] / norm(1 / tolerance)
        rtol = (enough / norm(b.abs())).nan_to_num(1.0).clamp(KRYLOV_RTOL, 0.1)
        x = solve_shifted(self._jacobian, shifts, b, rtol.to(residual.dtype), KRYLOV_LIMIT)
        return self.grid.apply(self._out, x).real

    def accept(self, rows: Tensor) -> None:
        """Keep nothing: each step records its own products."""
