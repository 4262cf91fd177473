"""Sparse factorisations on the host, by the extra ``sparse``: LDLᵀ by feral, and LU by SciPy.

Both work in float64, whatever the dtype and the device of the tensors that come and go.
"""

from __future__ import annotations

import functools
import importlib.util
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import deadline

INSTALL = 'for torch-olf[sparse], run pip install ".[sparse]" in the checkout'
#: The most entries of the factors, over a batch. With their indices that is about 1 GiB.
FACTOR_ENTRIES = 2**26
#: The share of its column's largest entry under which a pivot is passed over, by LDLᵀ and by LU.
LDL_THRESHOLD, LU_THRESHOLD = 1e-8, 1e-3
#: A pivot that is passed over is put off, and those meet in dense blocks. Along a chain, feral ends
#: that once they are this share of a block, by moving a pivot as little as the second figure.
CASCADE, PERTURBATION = 0.5, 1e-10
#: Under a dense row it cannot. So with more than this many pivots under that size left over, LDLᵀ
#: uses the last threshold, and leaves it to the refinement to mend the growth.
MOST_PUT_OFF, SMALL_PIVOT, LAST_THRESHOLD = 2000, 1e-6, 1e-15
#: AMD's ordering is compared with the slower nested dissection from this many operations per entry.
COSTLY = 4000
#: A zero on the diagonal is replaced by this. In a singular matrix, the pivots that are exactly
#: zero would all be put off to the end, where they meet in one dense block.
LEAST_PIVOT = 1e-12
#: A solve is refined up to this often, until its backward error is this small or stops halving.
REFINEMENTS, BACKWARD_ERROR = 10, 1e-13
#: A row is dense from this many times the root of the size, as in AMD (Amestoy, Davis and Duff).
DENSE_ROW = 10
#: LU sees a dense row scaled down by this factor: as a pivot it would fill all the rows below.
DENSE_ROW_SCALE = 2.0**-30

#: The product of a matrix's inverse and a vector.
Inverse = Callable[[Tensor], Tensor]
#: The row of a batch, and a threshold for pivots.
_Key = tuple[int, float]


@functools.cache
def available() -> bool:
    """Return whether the extra is installed. An unrelated package has feral's name too."""
    if not all(importlib.util.find_spec(name) for name in ("scipy", "feral")):
        return False
    import feral

    return hasattr(feral, "CscMatrix")


class Cost(NamedTuple):
    """What the ordering predicts of one factorisation."""

    entries: int
    operations: float


class _Assembly:
    """Sums entries, and a diagonal, into compressed columns."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        diagonal = torch.arange(size, device="cpu")
        places = torch.cat([columns.cpu() * size + rows.cpu(), diagonal * (size + 1)])
        places, self._slots = places.unique(return_inverse=True)
        self.size, self.rows, self.columns = size, (places % size).numpy(), (places // size).numpy()
        self.starts = torch.searchsorted(
            places, torch.arange(size + 1, device="cpu") * size
        ).numpy()

    def data(self, values: Tensor, diagonal: Tensor) -> Any:
        entries = torch.cat([values.cpu(), diagonal.cpu()]).double()
        return entries.new_zeros(len(self.rows)).scatter_add_(0, self._slots, entries).numpy()

    def matrix(self, data: Any) -> Any:
        import scipy.sparse

        return scipy.sparse.csc_array((data, self.rows, self.starts), (self.size, self.size))

    def for_feral(self, data: Any) -> Any:
        import feral

        return feral.CscMatrix(self.size, self.starts, self.rows, data)

    def dominant(self) -> Any:
        """Return a matrix of this pattern that needs no pivoting."""
        return self.for_feral((self.rows == self.columns) * (2.0 * self.size) + 1.0)


class SymmetricFactoriser:
    """LDLᵀ of the symmetric matrices whose lower triangle has entries in the given places."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        self._assembly, self._thread = _Assembly(rows, columns, size), threading.get_ident()
        #: Each solver, and the matrix whose factors it holds.
        self._held: dict[_Key, tuple[Any, Any]] = {}

    @functools.cached_property
    def _plan(self) -> tuple[str, Cost]:
        ordering, analysis = _analysis(self._assembly)
        return ordering, _cost(analysis)

    @property
    def cost(self) -> Cost:
        """What one factorisation takes. It is known before any is allocated."""
        return self._plan[1]

    def factor(self, values: Tensor, diagonal: Tensor, row: int = 0) -> tuple[int, Inverse]:
        """Return the number of positive eigenvalues, or -1 on a failure, and the inverse.

        Each ``row`` of a batch keeps its latest factors. An inverse that has lost its own to a
        later call computes them again.
        """
        deadline.check()
        data = self._assembly.data(values, diagonal)
        if not torch.from_numpy(data).isfinite().all():
            return -1, _undefined
        own = self._assembly.starts[:-1]
        data[own[data[own] == 0]] = LEAST_PIVOT
        if (threshold := _threshold(data[own])) == LAST_THRESHOLD:
            data[own[(data[own] > 0) & (data[own] < LEAST_PIVOT)]] = LEAST_PIVOT
        matrix, key = self._assembly.for_feral(data), (row, threshold)
        positive = self._factor(matrix, key)[0]
        return positive, _undefined if positive < 0 else functools.partial(self._solve, matrix, key)

    def _solve(self, matrix: Any, key: _Key, rhs: Tensor) -> Tensor:
        if threading.get_ident() == self._thread and self._held[key][1] is matrix:
            return _refined(self._held[key][0].solve, matrix.symv, rhs)
        positive, solver = self._factor(matrix, key)
        return _undefined(rhs) if positive < 0 else _refined(solver.solve, matrix.symv, rhs)

    def _factor(self, matrix: Any, key: _Key) -> tuple[int, Any]:
        """Return the number of positive eigenvalues or -1, and the solver that has the factors."""
        import feral

        # Only its own thread may use or free a solver, and a GPU's backward pass runs on another.
        keeps = threading.get_ident() == self._thread
        solver = self._held[key][0] if keeps and key in self._held else self._new_solver(key[1])
        if keeps:
            self._held[key] = solver, matrix
        try:
            status, inertia = solver.factor(matrix)
        except feral.FeralError:
            return -1, solver
        return inertia.n_pos if status == feral.FactorStatus.SUCCESS else -1, solver

    def _new_solver(self, threshold: float) -> Any:
        import feral

        solver = feral.Solver(
            ordering=self._plan[0],
            scaling="infnorm",
            parallel=False,
            pivot_threshold=threshold,
            static_pivoting=threshold == LAST_THRESHOLD,
            cascade_break_ratio=CASCADE,
            cascade_break_eps=PERTURBATION,
        )
        # The first matrix decides the ordering, and small pivots there can make that quadratic.
        solver.factor(self._assembly.dominant())
        return solver


def _threshold(diagonal: Any) -> float:
    """Return the threshold under which the pivots that are put off stay few.

    A small pivot waits for a partner of the other sign. Those left over meet in one dense block.
    """
    small, positive = abs(diagonal) < SMALL_PIVOT, diagonal > 0
    left = max((small & side).sum() - (~side).sum() for side in (positive, ~positive))
    return LDL_THRESHOLD if left <= MOST_PUT_OFF else LAST_THRESHOLD


class GeneralFactoriser:
    """LU of the square matrices that have entries in the given places, in a symmetric ordering."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        rows, columns = rows.cpu(), columns.cpu()
        _, analysis = _analysis(_Assembly(rows.maximum(columns), rows.minimum(columns), size))
        self.cost = Cost(*(2 * part for part in _cost(analysis)))  # type: ignore[arg-type]
        self._order, self._place = analysis.perm, analysis.perm_inv
        place = torch.as_tensor(self._place, device="cpu").long()
        self._assembly = _Assembly(place[rows], place[columns], size)
        dense = place[rows].bincount(minlength=size) > DENSE_ROW * size**0.5
        self._row_scale = torch.where(dense, DENSE_ROW_SCALE, 1.0).double().numpy()

    def factor(self, values: Tensor, diagonal: Tensor) -> tuple[bool, Inverse]:
        """Return whether the matrix is regular, and its inverse."""
        import scipy.sparse.linalg

        deadline.check()
        assembly, order = self._assembly, self._order
        data = assembly.data(values, diagonal.cpu()[order])
        if not torch.from_numpy(data).isfinite().all():
            return False, _undefined
        matrix, scaled = (assembly.matrix(d) for d in (data, data * self._row_scale[assembly.rows]))
        try:
            factors = scipy.sparse.linalg.splu(
                scaled, "NATURAL", LU_THRESHOLD, options={"SymmetricMode": True, "Equil": False}
            )
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            return False, _undefined

        def inverse(rhs: Tensor) -> Tensor:
            return _refined(
                lambda b: factors.solve(b[order] * self._row_scale)[self._place],
                lambda x: (matrix @ x[order])[self._place],
                rhs,
            )

        return True, inverse


def _analysis(lower: _Assembly) -> tuple[str, Any]:
    """Return the name of the best ordering, and feral's analysis with it."""
    import feral

    matrix = lower.dominant()
    found = {"amd": feral.analyze(matrix, ordering="amd")}
    if _cost(found["amd"]).operations > COSTLY * len(lower.rows):
        found["metis"] = feral.analyze(matrix, ordering="metis")
    return min(found.items(), key=lambda item: _cost(item[1]).operations)


def _cost(analysis: Any) -> Cost:
    counts = analysis.col_counts.astype(float)
    return Cost(int(counts.sum()), float(counts @ counts))


def _undefined(rhs: Tensor) -> Tensor:
    return torch.full_like(rhs, torch.nan)


def _refined(solve: Callable[[Any], Any], times: Callable[[Any], Any], rhs: Tensor) -> Tensor:
    """Solve, and correct for the residual while that halves it."""
    import numpy as np

    b = rhs.detach().cpu().double().contiguous().numpy()
    with np.errstate(all="ignore"):
        x, goal = solve(b), BACKWARD_ERROR * abs(b).max()
        left = abs(residual := b - times(x)).max()
        for _ in range(REFINEMENTS):
            if not left > goal:
                break
            better = x + solve(residual)
            before, left = left, abs(residual := b - times(better)).max()
            x = better if left < before else x
            if not left < 0.5 * before:
                break
    return torch.from_numpy(x).to(rhs.dtype).to(rhs.device)
