"""One matrix under many shifts, as implicit integrators need it: by its modes, or by products."""

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian
from torch_olf.linear.krylov import Operator, gmres

#: The most e-folds by which ``Spectrum.relax`` lets an unstable mode grow.
MAX_GROWTH = 10.0


class Spectrum:
    """The modes of real matrices (rows, n, n). Vectors have shape (points, rows, n)."""

    def __init__(self, matrix: Tensor, symmetric: bool) -> None:
        matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
        if symmetric:
            self.values, self._vectors = torch.linalg.eigh(matrix)
            self._inverse = self._vectors.mT
        else:
            self.values, self._vectors = torch.linalg.eig(matrix)
            self._inverse = torch.linalg.inv_ex(self._vectors).inverse

    def _to_modes(self, v: Tensor) -> Tensor:
        """Return the coordinates of ``v`` in the eigenvectors, with the rows first."""
        return v.to(self.values.dtype).transpose(0, 1) @ self._inverse.mT

    def _from_modes(self, modes: Tensor, entries: slice = slice(None)) -> Tensor:
        return (modes @ self._vectors[:, entries].mT).real.transpose(0, 1)

    def relax(self, b: Tensor, times: Tensor, entries: slice = slice(None)) -> Tensor:
        """Return y at ``times`` (points, rows), for dy/dτ = -b - Ay from 0."""
        times = times.T.unsqueeze(-1).to(b.dtype)
        exponents = -times * self.values.unsqueeze(1)
        exponents.real.clamp_(max=MAX_GROWTH)
        shares = torch.where(exponents == 0, 1.0, torch.expm1(exponents) / exponents)
        return self._from_modes(-times * shares * self._to_modes(b[None]), entries)

    def sylvester_solver(self, D: Tensor) -> Operator:
        """Return the map from R to the Y with DY + YAᵀ = R, for D (rows, points, points)."""
        unit = torch.eye(D.shape[-1], dtype=D.dtype, device=D.device)
        inverses = torch.linalg.inv_ex(self.values[..., None, None] * unit + D.unsqueeze(1)).inverse

        def solve(R: Tensor) -> Tensor:
            return self._from_modes((inverses @ self._to_modes(R).mT.unsqueeze(-1)).squeeze(-1).mT)

        return solve


def coupled_solver(D: Tensor, matrices: Tensor) -> Operator:
    """Like ``Spectrum.sylvester_solver``, with one matrix per point: (points, rows, n, n)."""
    points, rows, n, _ = matrices.shape
    whole = matrices.new_zeros(rows, points, n, points, n)
    whole.diagonal(0, 2, 4).copy_(D.unsqueeze(-1))
    whole.diagonal(0, 1, 3).add_(matrices.permute(1, 2, 3, 0))
    # The transpose is in LAPACK's layout already.
    factors, pivots, _ = torch.linalg.lu_factor_ex(whole.view(rows, points * n, -1).mT)

    def solve(R: Tensor) -> Tensor:
        flat = R.transpose(0, 1).reshape(rows, -1, 1)
        flat = torch.linalg.lu_solve(factors, pivots, flat, adjoint=True)
        return flat.view(rows, points, n).transpose(0, 1)

    return solve


def solve_shifted(jacobian: Jacobian, shifts: Tensor, b: Tensor, rtol: float, limit: int) -> Tensor:
    """Solve (J + shift)x = b for complex ``b`` (k, rows, n), with shifts (k, rows).

    ``jacobian`` holds the real J 2k times: for the real parts, then for the imaginary ones.
    """
    shifts = shifts.unsqueeze(-1)

    def apply(v: Tensor) -> Tensor:
        product = jacobian.jvp(torch.cat([v.real, v.imag]).view_as(jacobian.z))
        return torch.complex(*product.reshape(2, *v.shape)).addcmul_(shifts, v)

    if jacobian.symmetric:
        return _conjugate_orthogonal_gradients(apply, b, rtol, limit)

    def as_complex(v: Tensor) -> Tensor:
        return torch.view_as_complex(v.unflatten(-1, (-1, 2)).contiguous())

    return as_complex(gmres(lambda v: _as_real(apply(as_complex(v))), _as_real(b), rtol, limit)[0])


def _conjugate_orthogonal_gradients(apply: Operator, b: Tensor, rtol: float, limit: int) -> Tensor:
    """Solve a complex symmetric system by van der Vorst and Melissen's short recurrence."""
    size = b.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(b.dtype).tiny)
    x, r = torch.zeros_like(b), b / size
    p, energy = r.clone(), (r * r).sum(-1, keepdim=True)
    target = rtol * rw.norm(_as_real(r))
    live = target > 0
    for _ in range(limit):
        if not live.any():
            break
        product = apply(p)
        step = torch.where(live, energy / (p * product).sum(-1, keepdim=True), 0.0)
        x.addcmul_(step, p)
        r.addcmul_(-step, product)
        previous, energy = energy, (r * r).sum(-1, keepdim=True)
        live = live & (rw.norm(_as_real(r)) > target)
        p = torch.addcmul(r, torch.where(live, energy / previous, 0.0), p)
    return x * size


def _as_real(v: Tensor) -> Tensor:
    return torch.view_as_real(v).flatten(-2)
