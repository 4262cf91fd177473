"""The Radau IIA equations of dz/dτ = -G(z): with D the inverse Butcher matrix, DY/pace + G = 0."""

import torch
from torch import Tensor

from torch_olf.flow.dynamics import krylov_limit
from torch_olf.flow.methods.base import Request, Tolerances
from torch_olf.flow.methods.collocation import Collocation
from torch_olf.flow.methods.implicit import Implicit
from torch_olf.flow.sampling import FlowSample, Sampler
from torch_olf.linear.krylov import Operator
from torch_olf.linear.shifted import Spectrum, coupled_solver, solve_shifted

#: Up to this many unknowns in a step, each stage gets its own matrix, and one LU solves them all.
COUPLED_UNKNOWNS = 440
#: Those matrices are measured at this many stages, and interpolated: Newton needs few digits.
MATRICES_PER_STEP = 7
#: Matrices that agree to this share count as the same.
SAME = 1e-9
#: The accuracy of a matrix-free solve. Newton's iteration makes up the rest.
KRYLOV_RTOL = 1e-3
#: The pace changes by at most exp(this) within a step.
MAX_GRADE = 5.0


class Mesh:
    """The times of a step of length ``h``, whose pace grows exponentially with the orbit's ``age``.

    A sum of decaying modes is smoother in log τ than in τ, which allows several times longer steps.

    Attributes:
        times: τ at the stages.
        pace: dτ/du at the nodes.
        derivative: Per row, the matrix from the increments at the stages to their derivatives in τ.
    """

    def __init__(self, grid: Collocation, h: Tensor, age: Tensor) -> None:
        self.h, self._grade = h, torch.log1p(h / age).clamp(1e-8, MAX_GRADE)
        self._unit = h / torch.expm1(self._grade)
        rise = torch.expm1(self._grade * grid.nodes.unsqueeze(-1))
        self.times, self.pace = self._unit * rise[1:], self._unit * self._grade * (rise + 1)
        self.derivative = grid.stage_derivative / self.pace[1:].T.unsqueeze(-1)

    def nodes_of(self, times: Tensor) -> Tensor:
        """Return u at ``times`` within the step."""
        return (torch.log1p(times / self._unit) / self._grade).clamp(max=1)

    def velocity(self, increments: Tensor) -> Tensor:
        """Return the derivatives in τ at the stages."""
        return (self.derivative @ increments.transpose(0, 1)).transpose(0, 1)


class Radau(Implicit):
    """What the dense and the matrix-free equations share."""

    #: Solves the linearised equations for a residual.
    _solve: Operator

    def _velocity(self, increments: Tensor) -> Tensor:
        slopes = self.grid.apply(self.grid.stage_derivative, increments)
        return slopes / self.pace[1:].to(slopes.dtype).unsqueeze(-1)

    def correct(self, increments: Tensor, sample: FlowSample) -> Tensor:
        return self._solve(-sample.drift - self._velocity(increments))

    def settle(self, increments: Tensor, sample: FlowSample) -> FlowSample:
        # Unlike the G that was measured, this one is free of the stiff modes' iteration error.
        drift = -self._velocity(increments)
        slope = drift if self.sampler.feedback.descends else sample.slope
        return sample._replace(drift=drift, slope=slope)


class DenseRadau(Radau):
    """Solves by factorisation, from the exact solution of the linearised flow."""

    def __init__(
        self, sampler: Sampler, tolerances: Tolerances, stages: int, matrix: Tensor
    ) -> None:
        super().__init__(sampler, tolerances, stages)
        rows, n, _ = matrix.shape
        self._small = stages * n * rows ** (1 / 3) <= COUPLED_UNKNOWNS
        self._start = self._latest = matrix
        self._modes = matrix, Spectrum(matrix, sampler.symmetric)
        #: Whether ∇G has been the same everywhere so far, as it is for a quadratic.
        self._constant = not self.problem.inequality_count
        self._chosen, self._spread = self.grid.thinned(MATRICES_PER_STEP)

    def _spectrum(self, matrix: Tensor) -> Spectrum:
        if matrix is not self._modes[0] and not self._constant:
            self._modes = matrix, Spectrum(matrix, self.sampler.symmetric)
        return self._modes[1]

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        h, drift, spectrum = request.h, request.start.drift, self._spectrum(self._start)
        if self.problem.inequality_count:
            moves = spectrum.relax(drift, self.shares * h, self.multipliers)
            h = h * self.share_before_kink(request.z, moves, tolerance)
        mesh = Mesh(self.grid, h, request.age)
        self.pace, self._derivative = mesh.pace, mesh.derivative.to(drift)
        return h, spectrum.relax(drift, mesh.times)

    def linearise(self, points: Tensor) -> FlowSample:
        coupled = self._small and not self._constant
        sample = self.sampler(points, points[self._chosen if coupled else self.middle])
        assert sample.matrices is not None
        self._latest = sample.matrices[-1]
        if coupled:
            matrices = self.grid.apply(self._spread, sample.matrices)
            self._solve = coupled_solver(self._derivative, matrices)
        else:
            self._constant = self._constant and torch.allclose(self._latest, self._start, SAME, 0.0)
            self._solve = self._spectrum(self._latest).sylvester_solver(self._derivative)
        return sample

    def accept(self, rows: Tensor) -> None:
        mixed = torch.where(rows[:, None, None], self._latest, self._start)
        self._start = self._latest if rows.all() else mixed


class KrylovRadau(Radau):
    """Solves with products alone. D is diagonalised, which leaves one shifted system per pair."""

    def __init__(self, sampler: Sampler, tolerances: Tolerances, stages: int) -> None:
        super().__init__(sampler, tolerances, stages)
        z = sampler.problem.x0
        shifts, vectors = torch.linalg.eig(self.grid.stage_derivative.cpu())
        upper = shifts.imag > 0  # The stage count is even, so all shifts come in conjugate pairs.
        tables = shifts[upper], 2 * vectors[:, upper], torch.linalg.inv(vectors)[upper]
        dtype = torch.promote_types(z.dtype, torch.complex64)
        self._shifts, self._out, self._into = (table.to(z.device, dtype) for table in tables)

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        self.pace = request.h.expand(self.grid.stages + 1, -1)
        self._live = request.live
        self._record(request.z[None])
        grid, h = self.grid, request.h
        increments = self._solve(-request.start.drift.expand(grid.stages, -1, -1))
        if not self.problem.inequality_count:
            return h, increments
        moves = grid.at(self.shares, increments[..., self.multipliers])
        share = self.share_before_kink(request.z, moves, tolerance)
        self.pace = self.pace * share
        return h * share, grid.at(grid.nodes[1:, None] * share, increments)

    def _record(self, point: Tensor) -> None:
        self._jacobian = self.sampler.jacobian(point.expand(self.grid.stages, -1, -1).clone())

    def linearise(self, points: Tensor) -> FlowSample:
        self._record(points[self.middle])
        return self.sampler(points)

    def _solve(self, residual: Tensor) -> Tensor:
        residual = torch.where(self._live.unsqueeze(-1), residual, 0.0)
        b = self.grid.apply(self._into, residual.to(self._into.dtype))
        shifts = self._shifts.unsqueeze(-1) / self.pace[0].to(residual.dtype)
        x = solve_shifted(self._jacobian, shifts, b, KRYLOV_RTOL, krylov_limit(b))
        return self.grid.apply(self._out, x).real
