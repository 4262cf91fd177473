"""The Jacobian of a fit, dense, sparse or known by products, and its steps within a radius.

A step d minimises |r + Jd|² + damping·|d|². Vectors and numbers are as in ``rowwise``.
"""

from __future__ import annotations

import functools
from typing import Protocol

import torch
from torch import Tensor

from torch_olf.linear import deadline
from torch_olf.linear import rowwise as rw
from torch_olf.linear.gauss_newton import GaussNewton
from torch_olf.linear.jacobian import Jacobian, LinearMap, generic
from torch_olf.linear.krylov import conjugate_gradients
from torch_olf.linear.sparse.compression import Compression, compress
from torch_olf.linear.sparse.detection import Limits, units
from torch_olf.linear.sparse.factorisation import FACTOR_ENTRIES, Inverse, SymmetricFactoriser
from torch_olf.linear.sparse.matrix import SparseMatrix

#: A step may pass its radius by this factor, and its damping is sought this often (Moré, 1978).
SLACK, SEARCHES = 1.1, 10
#: The least damping of a sparse step, as a power of the rounding unit. J may lack rank.
LEAST_DAMPING = 1.5
#: The relative residual of a step by products, and the most iterations that it takes.
FORCING, ITERATIONS = 1e-3, 200
#: The random products that estimate the norms of the columns, each to within about a quarter.
PROBES = 8


class FitJacobian(Protocol):
    """A matrix J that gives damped steps."""

    def jvp(self, v: Tensor) -> Tensor:
        """Return Jv."""

    def vjp(self, v: Tensor) -> Tensor:
        """Return Jᵀv."""

    def column_norms(self, count: int) -> Tensor:
        """Return the norms of the columns of the first ``count`` rows."""

    def row_norms(self) -> Tensor:
        """Return the norms of the rows."""

    def scaled(self, rows: Tensor | None, columns: Tensor | None) -> FitJacobian:
        """Return J with each row, and each column, multiplied by its own factor."""

    def step(self, r: Tensor, damping: rw.Number) -> Tensor:
        """Return the step with a given damping."""

    def within(self, r: Tensor, radius: rw.Number) -> tuple[Tensor, rw.Number, rw.Flag]:
        """Return the best step within about ``radius``, its damping, and whether it needs any."""


class DenseFit:
    """One decomposition serves every damping."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    @classmethod
    def of(cls, jacobian: Jacobian) -> tuple[DenseFit, rw.Flag]:
        """Return the matrix with zeros for what is not finite, and whether all was."""
        tall = jacobian.output.shape[-1] > jacobian.z.shape[-1]
        matrix = jacobian.transposed().dense().mT if tall else jacobian.dense()
        finite = rw.finite(rw.total(matrix.sum(-2)))
        return cls(matrix if rw.every(finite) else matrix.nan_to_num(0.0, 0.0, 0.0)), finite

    def jvp(self, v: Tensor) -> Tensor:
        return rw.times(self._matrix, v)

    def vjp(self, v: Tensor) -> Tensor:
        return rw.times(self._matrix.mT, v)

    def column_norms(self, count: int) -> Tensor:
        return rw.length(self._matrix[..., :count, :].mT)

    def row_norms(self) -> Tensor:
        return rw.length(self._matrix)

    def scaled(self, rows: Tensor | None, columns: Tensor | None) -> DenseFit:
        matrix = self._matrix if rows is None else self._matrix * rows.unsqueeze(-1)
        return DenseFit(matrix if columns is None else matrix * columns.unsqueeze(-2))

    @functools.cached_property
    def _solver(self) -> GaussNewton:
        return GaussNewton(self._matrix)

    def step(self, r: Tensor, damping: rw.Number) -> Tensor:
        return self._solver.step(r, damping)

    def within(self, r: Tensor, radius: rw.Number) -> tuple[Tensor, rw.Number, rw.Flag]:
        moves = self.step(r, 0.0)
        if not rw.some(damped := rw.norm(moves) > radius):
            return moves, 0.0, damped
        damping = self._solver.damping_within(r, radius)
        return self.step(r, damping), damping, damped


class FitSparsity:
    """The pattern of one problem's J, and the ordering of [damping·I, Jᵀ; J, -I].

    That matrix, unlike JᵀJ, stays sparse under a dense row, and does not square J's condition.
    """

    def __init__(self, compression: Compression) -> None:
        rows, columns, (m, n) = compression.pattern
        self._compression = compression
        self.factoriser = SymmetricFactoriser(rows + n, columns, m + n)

    @classmethod
    def find(cls, jacobian: Jacobian, forced: bool) -> FitSparsity | None:
        """Return the sparsity if it fits in memory and, unless ``forced``, is of use."""
        matrix = _Products(jacobian)
        if (compression := compress(matrix, False, Limits.of(matrix, forced))) is None:
            return None
        found = cls(compression)
        return found if found.factoriser.cost.entries <= FACTOR_ENTRIES else None

    def of(self, jacobian: Jacobian) -> tuple[SparseFit, rw.Flag] | None:
        """Return what ``DenseFit.of`` does, or None if J has grown dense."""
        matrix = _Products(jacobian)
        if (found := self._compression.evaluate(matrix, Limits.of(matrix, False))) is None:
            return None
        if found[0] is not self._compression:
            vars(self).update(vars(FitSparsity(found[0])))
        pattern, values = found[1]
        fit = SparseFit(SparseMatrix(pattern, values.nan_to_num(0.0, 0.0, 0.0)), self.factoriser)
        return fit, rw.finite(rw.total(values))


class _Products:
    """A ``Jacobian`` as ``Products``."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self.like = jacobian, jacobian.z.detach()
        self.shape = jacobian.output.shape[-1], jacobian.z.shape[-1]

    def times(self, seeds: Tensor) -> Tensor:
        return self._jacobian.transposed().vjps(seeds)

    def rows(self, index: Tensor) -> Tensor:
        return self._jacobian.vjps(units(index, self.shape[0], self.like))


class SparseFit:
    """Each damping takes a factorisation. It serves a single problem."""

    def __init__(self, matrix: SparseMatrix, factoriser: SymmetricFactoriser) -> None:
        self._matrix, self._factoriser = matrix, factoriser
        self.jvp, self.vjp = matrix.jvp, matrix.vjp
        self._inverses: dict[float, Inverse] = {}

    def column_norms(self, count: int) -> Tensor:
        pattern, values = self._matrix
        return self._matrix.transposed().row_sums(values.square() * (pattern.rows < count)).sqrt()

    def row_norms(self) -> Tensor:
        return self._matrix.row_sums(self._matrix.values.square()).sqrt()

    def scaled(self, rows: Tensor | None, columns: Tensor | None) -> SparseFit:
        return SparseFit(self._matrix.scaled(rows, columns), self._factoriser)

    def _solve(self, a: Tensor, b: Tensor, damping: float) -> Tensor:
        if damping not in self._inverses:
            least = torch.finfo(a.dtype).eps ** LEAST_DAMPING
            diagonal = torch.cat([torch.full_like(a, max(damping, least)), -torch.ones_like(b)])
            self._inverses[damping] = self._factoriser.factor(self._matrix.values, diagonal)[1]
        return self._inverses[damping](torch.cat([a, b]))[: len(a)].nan_to_num_(0.0, 0.0, 0.0)

    def step(self, r: Tensor, damping: rw.Number) -> Tensor:
        return self._solve(r.new_zeros(self._matrix.pattern.shape[1]), -r, damping)

    def within(self, r: Tensor, radius: rw.Number) -> tuple[Tensor, rw.Number, rw.Flag]:
        moves, damping = self.step(r, 0.0), 0.0
        for _ in range(SEARCHES):
            if (length := rw.norm(moves)) <= SLACK * radius:
                break
            if not (rate := rw.dot(moves, self._solve(moves, 0 * r, damping))) * radius > 0:
                break
            damping += (length / radius - 1) * length * length / rate
            moves = self.step(r, damping)
        return moves, damping, damping > 0


class ProductFit:
    """Conjugate gradients on the normal equations, which stop at the radius (Steihaug, 1983)."""

    def __init__(self, inner: LinearMap, rows: Tensor, columns: Tensor) -> None:
        self._inner, self._rows, self._columns = inner, rows, columns

    @classmethod
    def of(cls, jacobian: Jacobian) -> tuple[ProductFit, rw.Flag]:
        """Return what ``DenseFit.of`` does."""
        rows, columns = torch.ones_like(jacobian.output), torch.ones_like(jacobian.z)
        return cls(jacobian, rows, columns), rw.finite(rw.total(jacobian.vjp(rows)))

    def jvp(self, v: Tensor) -> Tensor:
        deadline.check()
        return self._inner.jvp(self._columns * v).nan_to_num(0.0, 0.0, 0.0) * self._rows

    def vjp(self, v: Tensor) -> Tensor:
        return self._inner.vjp(self._rows * v).nan_to_num(0.0, 0.0, 0.0) * self._columns

    def column_norms(self, count: int) -> Tensor:
        first = torch.arange(self._rows.shape[-1], device=self._rows.device) < count
        found = [self.vjp(generic(self._rows, 2 * seed) * first) for seed in range(PROBES)]
        return rw.length(torch.stack(found, -1)) / PROBES**0.5

    def row_norms(self) -> Tensor:
        found = [self.jvp(generic(self._columns, 2 * seed)) for seed in range(PROBES)]
        return rw.length(torch.stack(found, -1)) / PROBES**0.5

    def scaled(self, rows: Tensor | None, columns: Tensor | None) -> ProductFit:
        rows = self._rows if rows is None else self._rows * rows
        columns = self._columns if columns is None else self._columns * columns
        return ProductFit(self._inner, rows, columns)

    def _iterate(self, r: Tensor, damping: rw.Number, radius: rw.Number | None) -> Tensor:
        def normal(v: Tensor) -> Tensor:
            return rw.advance(self.vjp(self.jvp(v)), damping, v)

        return conjugate_gradients(normal, -self.vjp(r), FORCING, ITERATIONS, radius=radius).x

    def step(self, r: Tensor, damping: rw.Number) -> Tensor:
        return self._iterate(r, damping, None)

    def within(self, r: Tensor, radius: rw.Number) -> tuple[Tensor, rw.Number, rw.Flag]:
        moves = self._iterate(r, 0.0, radius)
        if not rw.some(damped := SLACK * rw.norm(moves) > radius):
            return moves, 0.0, damped
        # The damping under which the model is level along this step.
        change, tiny = self.jvp(moves), torch.finfo(r.dtype).tiny
        damping = -rw.dot(change, r + change) / rw.maximum(rw.dot(moves, moves), tiny)
        return moves, rw.maximum(damping, 0.0) * damped, damped
