"""The stage equations of ``Newton``, whose orbit is the homotopy S(z) = r·S(z0) as r falls to 0."""

import torch
from torch import Tensor

from torch_olf.flow.dynamics import solve_by_products
from torch_olf.flow.methods.base import ROUNDING_MARGIN, Request, Tolerances, straight_pace
from torch_olf.flow.methods.implicit import Implicit
from torch_olf.flow.sampling import FlowSample, Sampler
from torch_olf.linear.jacobian import probe

#: The most e-folds of |S| in one step, so that the stages stay spread over the levels of V.
MAX_FALL = 4.0
#: The accuracy of a matrix-free solve.
KRYLOV_RTOL = 1e-5
#: With a rounding unit above this, ∇S⁻¹ can amplify rounding beyond the tolerance. That is allowed
#: for up to this factor, so that a singular ∇S still stops the run.
FINE_PRECISION, MAX_WIDENING = 1e-10, 1e3
#: Up to this many entries in all, each stage gets its own matrix.
STAGEWISE_ENTRIES = 2**14


class Homotopy(Implicit):
    """Predicts along the tangent and corrects each stage by itself; r is linear in u."""

    def __init__(
        self, sampler: Sampler, tolerances: Tolerances, stages: int, matrix: Tensor | None
    ) -> None:
        super().__init__(sampler, tolerances, stages)
        self._retrying = False
        self._start = self._latest = matrix
        self._stagewise = matrix is None or stages * matrix.numel() <= STAGEWISE_ENTRIES

    def predict(self, request: Request, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        h, drift = request.h.clamp(max=MAX_FALL), request.start.drift
        if self._retrying:  # The start may be off the homotopy by more than a short step allows.
            drift = self.sampler.drift(request.z[None])[0]
        self._live, self._retrying = request.live.unsqueeze(-1), True
        if self._start is None:
            self._jacobian = self.sampler.jacobian(request.z[None])
        else:
            self._factors = torch.linalg.lu_factor_ex(self._start)[:2]
        tangent = self._solve(-drift[None])
        if self.problem.inequality_count:
            falls = -torch.expm1(-self.shares * h).to(drift.dtype)
            moves = falls.unsqueeze(-1) * tangent[..., self.multipliers]
            h = h * self.share_before_kink(request.z, moves, tolerance)
        fall, self.pace = straight_pace(self.grid, h, 1.0)
        fall = fall[1:].to(drift.dtype).unsqueeze(-1)
        self._targets = (1 - fall) * drift
        return h, fall * tangent

    def linearise(self, points: Tensor) -> FlowSample:
        if self._start is None:
            self._jacobian = self.sampler.jacobian(points)
            return self.sampler(points)
        sample = self.sampler(points, points if self._stagewise else points[self.middle])
        assert sample.matrices is not None
        self._latest = sample.matrices[-1]
        self._factors = torch.linalg.lu_factor_ex(sample.matrices.squeeze(0))[:2]
        return sample

    def attainable(self, tolerance: Tensor, sample: FlowSample) -> Tensor:
        drift, precision = sample.drift, self.sampler.problem.precision
        if self._start is None or precision < FINE_PRECISION:
            return tolerance
        noise = (sample.noise * self.sampler.scale).to(drift).unsqueeze(-1) / drift.shape[-1] ** 0.5
        signs = probe(drift.flatten()).view_as(drift)
        moves = self._solve(signs * (noise + precision * drift.abs()))
        blur = ROUNDING_MARGIN * moves.abs().mean(0)
        return torch.fmax(tolerance, blur.clamp(max=MAX_WIDENING * tolerance))

    def correct(self, increments: Tensor, sample: FlowSample) -> Tensor:
        return self._solve(self._targets - sample.drift)

    def _solve(self, b: Tensor) -> Tensor:
        if self._start is None:
            flat = torch.where(self._live, b, 0.0).view_as(self._jacobian.z)
            return solve_by_products(self._jacobian, flat, KRYLOV_RTOL).view_as(b)
        if self._factors[0].ndim > b.ndim:
            return torch.linalg.lu_solve(*self._factors, b.unsqueeze(-1)).squeeze(-1)
        return torch.linalg.lu_solve(*self._factors, b.permute(1, 2, 0)).permute(2, 0, 1)

    def settle(self, increments: Tensor, sample: FlowSample) -> FlowSample:
        return sample._replace(drift=self._targets)

    def accept(self, rows: Tensor) -> None:
        self._retrying = not torch.equal(rows, self._live[:, 0])
        if self._start is not None and self._latest is not None:
            self._start = torch.where(rows[:, None, None], self._latest, self._start)
