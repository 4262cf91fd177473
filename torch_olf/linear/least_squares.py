"""Solvers for the d that minimises |r + Jd|² + damping·|d|², one for each size of J."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torch_olf.devices import widest
from torch_olf.linear import rowwise as rw
from torch_olf.linear.factored import FactoredJacobian
from torch_olf.linear.gauss_newton import DIRECT_SIZE, GaussNewton
from torch_olf.linear.jacobian import LinearMap, generic, probe
from torch_olf.linear.krylov import Operator
from torch_olf.linear.trust_region import reduced

#: The largest Gram matrix (128 MiB in float64), and the most entries of a J that is decomposed.
GRAM_SIZE, DIRECT_ENTRIES = 4096, 2**22
#: The iterations before a stronger preconditioner is worth its cost, and those of the strongest.
TRIAL_ITERATIONS, MOST_ITERATIONS = 40, 250
#: The iterations end once their last three quarters have brought less than this share of the gain.
SETTLED = 0.02
#: The entries of the preconditioner's sketch (32 MiB in float64), and its highest rank.
SKETCH_ENTRIES, SKETCH_RANK = 2**22, 100
#: The random products that estimate a diagonal, each entry to within about a third.
DIAGONAL_PROBES = 16


class DampedSolver(Protocol):
    """Gives the steps of one J, of which only the free entries move.

    Attributes:
        direct: Whether a further residual costs little beside the first.
        spectral: Whether a further damping does too.
        products: The products with J that it has taken.
    """

    direct: bool
    spectral: bool
    products: int

    def step(self, residual: Tensor, damping: float, enough: float) -> Tensor:
        """Return d, which is NaN if the damping is lost in rounding.

        A solver that iterates stops once d lowers ½|r + Jd|² by ``enough``.
        """


def damped_solver(
    jacobian: LinearMap, rows: Tensor, free: Tensor | None, size: int
) -> DampedSolver:
    """Return the solver that suits the marked ``rows`` of a Jacobian with ``size`` columns."""
    count = int(rows.sum())
    if not isinstance(jacobian, FactoredJacobian) or min(count, size) > GRAM_SIZE:
        return ProductSolver(jacobian, rows, free)
    if count < len(rows):
        places = (rows.cumsum(0) - 1).where(rows, -1)
        jacobian = jacobian.moved(places, rows, count)
    if min(count, size) <= DIRECT_SIZE and count * size <= DIRECT_ENTRIES:
        return SpectralSolver(jacobian.dense(), free)
    return GramSolver(jacobian, free, size)


class SpectralSolver:
    """Decomposes a small J itself, in double precision."""

    direct, spectral, products = True, True, 0

    def __init__(self, matrix: Tensor, free: Tensor | None) -> None:
        self._free = free
        self._model = GaussNewton(reduced(_masked(matrix, free)))

    def step(self, residual: Tensor, damping: float, enough: float) -> Tensor:
        return _masked(self._model.step(reduced(residual), damping).to(residual), self._free)


class GramSolver:
    """Factors the smaller of JJᵀ and JᵀJ for each damping.

    Cholesky's factorisation costs a tenth or less of an eigendecomposition, and a Jacobian seldom
    serves more than two dampings.
    """

    direct, spectral, products = True, False, 0

    def __init__(self, jacobian: FactoredJacobian, free: Tensor | None, size: int) -> None:
        self._jacobian, self._free, self._wide = jacobian, free, jacobian.count < size
        # The Gram matrix squares the condition number, which single precision cannot afford.
        dtype = widest(jacobian.blocks[0].left.device)
        if self._wide:
            self._gram = jacobian.row_gram(dtype, free)
        else:
            gram = jacobian.column_gram(dtype)
            self._gram = gram if free is None else gram.mul_(free).mul_(free[:, None])
        self._diagonal = self._gram.diagonal().clone()
        self._damping, self._factor = math.nan, self._gram[:0]

    def step(self, residual: Tensor, damping: float, enough: float) -> Tensor:
        if damping != self._damping:
            self._factor = self._gram[:0]  # Its memory is free for the next.
            torch.add(self._diagonal, damping, out=self._gram.diagonal())
            factor, failed = torch.linalg.cholesky_ex(self._gram.T)
            self._damping, self._factor = damping, factor.fill_(math.nan) if failed else factor
        if self._wide:
            return -_masked(self._jacobian.vjp(self._solve(residual)), self._free)
        return -self._solve(_masked(self._jacobian.vjp(residual), self._free))

    def _solve(self, b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor, b.to(self._factor)[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0].to(b)


class ProductSolver:
    """Conjugate gradients on the normal equations, with memory linear in the rows and columns.

    Where they are slow, they get the diagonal of JᵀJ as a preconditioner. If that does not
    suffice, it is a sketch of J's steepest directions, plus the diagonal of what that leaves.
    """

    direct = spectral = False

    def __init__(self, jacobian: LinearMap, rows: Tensor, free: Tensor | None) -> None:
        self._jacobian, self._rows, self._free, self.products = jacobian, rows, free, 0
        self._diagonal: Tensor | None = None
        self._sketch: Tensor | None = None

    def step(self, residual: Tensor, damping: float, enough: float) -> Tensor:
        size = float(rw.length(residual)) or 1.0
        r = residual.new_zeros(len(self._rows)).masked_scatter_(self._rows, residual / size)
        enough = enough / size / size
        while True:
            last = self._sketch is not None
            limit = MOST_ITERATIONS if last else TRIAL_ITERATIONS
            d, settled = self._iterate(r, damping, enough, self._inverse(damping), limit)
            if settled or last:
                return d * size
            self._strengthen(r, d)

    def _jvp(self, v: Tensor) -> Tensor:
        self.products += 1
        return self._jacobian.jvp(_masked(v, self._free)) * self._rows

    def _vjp(self, v: Tensor) -> Tensor:
        self.products += 1
        return _masked(self._jacobian.vjp(v * self._rows), self._free)

    def _iterate(
        self, r: Tensor, damping: float, enough: float, inverse: Operator, limit: int
    ) -> tuple[Tensor, bool]:
        """Return the step for a residual of length 1, and whether the iterations have settled."""
        downhill = -self._vjp(r)
        d, direction = torch.zeros_like(downhill), inverse(downhill)
        energy, gains = rw.dot(downhill, direction), [0.0]
        for count in range(1, limit + 1):
            image = self._jvp(direction)
            curvature = rw.dot(image, image) + damping * rw.dot(direction, direction)
            if not (energy > 0 and 0 < curvature < math.inf):
                return d, True
            length = energy / curvature
            d, r = rw.advance(d, length, direction), rw.advance(r, length, image)
            gains.append(gains[-1] + 0.5 * length * energy)
            if gains[-1] >= enough or gains[count // 4] >= (1 - SETTLED) * gains[-1]:
                return d, True
            downhill = rw.advance(-self._vjp(r), -damping, d)
            turned = inverse(downhill)
            previous, energy = energy, rw.dot(downhill, turned)
            direction = rw.advance(turned, energy / previous, direction)
        return d, False

    def _strengthen(self, r: Tensor, d: Tensor) -> None:
        """Estimate a diagonal D, and the second time rows Y too, with JᵀJ ≈ YᵀY + D."""
        basis = r.new_zeros(0, len(r))
        if self._diagonal is not None:
            rank = max(min(SKETCH_ENTRIES // max(len(r), len(d)), SKETCH_RANK, len(r), len(d)), 1)
            basis = torch.stack([self._jvp(generic(d, 2 * seed)) for seed in range(rank)])
            basis = torch.linalg.qr(basis.T).Q.T
            self._sketch = torch.stack([self._vjp(u.contiguous()) for u in basis])
        self._diagonal = torch.zeros_like(d)
        for seed in range(DIAGONAL_PROBES):
            u = probe(r, 2 * SKETCH_RANK + seed)
            self._diagonal += self._vjp(u - basis @ u @ basis).square() / DIAGONAL_PROBES

    def _inverse(self, damping: float) -> Operator:
        """Return (YᵀY + D + damping)⁻¹, by the singular vectors of Y on the scale of the rest."""
        rows, diagonal = self._sketch, self._diagonal
        if diagonal is None:
            return lambda v: v
        info = torch.finfo(diagonal.dtype)
        shifted = (diagonal + damping).clamp(min=info.tiny)
        if rows is None:
            return lambda v: v / shifted
        # Below this, the sketch's own directions would be rounded into the others.
        scales = (shifted + info.eps * rows.square().sum(0)).rsqrt()
        basis, triangle = torch.linalg.qr((rows * scales).T)
        turn, singular, _ = torch.linalg.svd(reduced(triangle))
        core = (turn * (1 - (1 + singular.square()).rsqrt()) @ turn.T).to(rows)

        def root(v: Tensor) -> Tensor:
            return v - basis @ (core @ (v @ basis))

        return lambda v: _masked(scales * root(root(scales * v)), self._free)


def _masked(v: Tensor, free: Tensor | None) -> Tensor:
    return v if free is None else v * free
