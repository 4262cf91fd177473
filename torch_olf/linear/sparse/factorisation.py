"""Sparse factorisations on the host, by the extra ``sparse``: LDLᵀ by feral, and LU by SciPy.

Both work in float64, whatever the dtype and the device of the tensors that come and go.
"""

from __future__ import annotations

import functools
import importlib.util
import math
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
#: The first solve that leaves this share of its residual is repeated with a stricter threshold,
#: as in IPOPT. That stays if it leaves the last share of as much.
POOR, STRICT_THRESHOLD, MENDED = 1e-8, 1e-4, 1e-2
#: With more than this many pivots under that size left over, LDLᵀ uses the last threshold, and
#: leaves it to the refinement to mend the growth.
MOST_PUT_OFF, SMALL_PIVOT, LAST_THRESHOLD = 2000, 1e-6, 1e-15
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
        self._solvers: dict[tuple[int, float], Any] = {}
        self._usual, self._may_tighten = LDL_THRESHOLD, True
        #: The matrix whose factors each solver holds.
        self._held: dict[tuple[int, float], Any] = {}

    @functools.cached_property
    def cost(self) -> Cost:
        """What one factorisation takes. It is known before any is allocated."""
        return _cost(_analysis(self._assembly))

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
        else:
            threshold = self._usual
        matrix, key = self._assembly.for_feral(data), (row, threshold)
        positive = self._factor(matrix, key)[0]
        if positive < 0:
            return positive, _undefined

        def inverse(rhs: Tensor) -> Tensor:
            nonlocal key
            x, error = self._solve(matrix, key, rhs)
            usual = key[1] == LDL_THRESHOLD and threading.get_ident() == self._thread
            if error > POOR and usual and self._may_tighten:
                self._may_tighten, spare = False, (row, STRICT_THRESHOLD)
                other, less = self._solve(matrix, spare, rhs)
                if less < MENDED * error:
                    x, self._usual, key, spare = other, STRICT_THRESHOLD, spare, key
                del self._solvers[spare], self._held[spare]
            return x

        return positive, inverse

    def _solve(self, matrix: Any, key: tuple[int, float], rhs: Tensor) -> tuple[Tensor, float]:
        is_held = self._held.get(key) is matrix and threading.get_ident() == self._thread
        positive, solver = (0, self._solvers[key]) if is_held else self._factor(matrix, key)
        if positive < 0:
            return _undefined(rhs), math.inf
        return _refined(solver.solve, matrix.symv, rhs)

    def _factor(self, matrix: Any, key: tuple[int, float]) -> tuple[int, Any]:
        """Return the number of positive eigenvalues or -1, and the solver that has the factors."""
        import feral

        # Only its own thread may use or free a solver, and a GPU's backward pass runs on another.
        keeps = threading.get_ident() == self._thread
        if not keeps or (solver := self._solvers.get(key)) is None:
            solver = feral.Solver(
                ordering="amd",
                scaling="infnorm",
                parallel=False,
                pivot_threshold=key[1],
                static_pivoting=key[1] == LAST_THRESHOLD,
            )
            # The first matrix decides the ordering, and small pivots there can make that quadratic.
            solver.factor(self._assembly.dominant())
        if keeps:
            self._solvers[key], self._held[key] = solver, matrix
        try:
            status, inertia = solver.factor(matrix)
        except feral.FeralError:
            return -1, solver
        return inertia.n_pos if status == feral.FactorStatus.SUCCESS else -1, solver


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
        analysis = _analysis(_Assembly(rows.maximum(columns), rows.minimum(columns), size))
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
            )[0]

        return True, inverse


def _analysis(lower: _Assembly) -> Any:
    import feral

    return feral.analyze(lower.dominant(), ordering="amd")


def _cost(analysis: Any) -> Cost:
    counts = analysis.col_counts.astype(float)
    return Cost(int(counts.sum()), float(counts @ counts))


def _undefined(rhs: Tensor) -> Tensor:
    return torch.full_like(rhs, torch.nan)


def _refined(
    solve: Callable[[Any], Any], times: Callable[[Any], Any], rhs: Tensor
) -> tuple[Tensor, float]:
    """Solve, and correct for the residual while that halves it. Also return its share of rhs."""
    import numpy as np

    b = rhs.detach().cpu().double().contiguous().numpy()
    with np.errstate(all="ignore"):
        x, goal = solve(b), BACKWARD_ERROR * abs(b).max()
        left = before = abs(residual := b - times(x)).max()
        for _ in range(REFINEMENTS):
            if not left > goal:
                break
            better = x + solve(residual)
            before, left = left, abs(residual := b - times(better)).max()
            x = better if left < before else x
            if not left < 0.5 * before:
                break
        share = float(min(left, before) / abs(b).max())
    return torch.from_numpy(x).to(rhs.dtype).to(rhs.device), share
