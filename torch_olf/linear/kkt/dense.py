"""The KKT system as dense matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, dense_blocks, require_dense
from torch_olf.linear.kkt.system import (
    ROUNDING_MARGIN,
    Follower,
    Players,
    Recorded,
    Scale,
    Solve,
    capped_weights,
    negligible,
    normal_weights,
)

#: Where J has more entries than this, constraints are eliminated before factoring: all whose dual
#: passes this many times a power of the rounding unit, and all but this many more than variables.
SMALL_ENTRIES, LOOSE, SPARE_ROWS = 1000, 100, 24
#: That power. In a batch, one row that keeps a constraint takes all from Cholesky's method to LU.
SINGLE, BATCH = 0.5, 0.75


class DenseSystem:
    """The system with its blocks as matrices; see ``StoredSystem``."""

    def __init__(self, H: Tensor, J: Tensor, B: Tensor, players: Players) -> None:
        self.H, self.J, self.B, self.players = H, J, B, players

    @classmethod
    def of(cls, recorded: Recorded) -> DenseSystem:
        """Differentiate the Lagrangian's gradient in x and in the multipliers y, together."""
        gradient, c, x, y, players = recorded
        require_dense(x.numel() * (x.shape[-1] + y.shape[-1]))
        if y.shape[-1]:
            H, forces = dense_blocks(gradient, [x, y])
            B = forces.mT.contiguous() if x.ndim > 1 else forces.mT
        else:
            H, B = dense_blocks(gradient, [x])[0], x.new_empty(*y.shape, x.shape[-1])
        J = Jacobian(c, x).transposed().dense().mT if players.owners else B
        if players.follower is not None:
            J = players.follower.foreseen(B)
        # Autograd gives NaN for some finite curvatures, such as that of x.norm()**2 at 0.
        return cls(H.contiguous().nan_to_num(0.0, 0.0, 0.0), J, B, players)

    @property
    def entries(self) -> int:
        return self.H.numel() + self.J.numel()

    def select(self, rows: Tensor) -> DenseSystem:
        J, players = self.J[rows], self.players.select(rows)
        return DenseSystem(self.H[rows], J, J if self.B is self.J else self.B[rows], players)

    def scaled(self, scale: Scale) -> DenseSystem:
        objective, rows = scale
        J = self.J * rows.unsqueeze(-1) if rows.shape[-1] else self.J
        B = J if self.B is self.J else self.B * rows.unsqueeze(-1)
        return DenseSystem(self.H * _per_matrix(objective), J, B, self.players)

    def in_units(self, units: Tensor) -> DenseSystem:
        columns = units.unsqueeze(-2)
        H = self.H * columns * columns.mT
        return DenseSystem(H, self.J * columns, self.B * columns, self.players)

    @functools.cached_property
    def size(self) -> rw.Number:
        return rw.largest(self.H.flatten(-2))

    @functools.cached_property
    def row_sizes(self) -> Tensor:
        return self.J.abs().amax(-1)

    @property
    def stored(self) -> DenseSystem:
        return self

    def forces(self, y: Tensor) -> Tensor:
        return rw.times(self.B.mT, y)

    def response(self, dx: Tensor) -> tuple[Tensor, Tensor]:
        return rw.times(self.H, dx), rw.times(self.J, dx)

    def influence(self, gradient: Tensor) -> Tensor:
        rows, H = torch.cat([gradient.unsqueeze(-2), self.J], -2).abs(), self.H.abs()
        H = H / _per_matrix(self.size)
        shares = [rows / rows.amax(-1, True), H, H.diagonal(0, -2, -1).sqrt().unsqueeze(-2)]
        return torch.cat(shares, -2).nan_to_num(0.0).amax(-2)

    def _own_curvature(self, weights: Tensor) -> Tensor:
        """Return H + Bᵀ diag(weights) B, less the blocks that couple two players."""
        matrix = _add_normals(self.H, self.B, weights, self.B)
        of = self.players.of
        return matrix if of is None else matrix * (of.unsqueeze(-1) == of)

    def factor(self, shift: Tensor, dual: Tensor) -> tuple[rw.Flag, Solve]:
        if self.players.symmetric:
            return _factored(self.H, self.J, self.J, shift, dual, _by_ldl)
        if self.players.follower is not None:
            return self._factor_minimax(self.players.follower, shift, dual)
        right, solve = _factored(self.H, self.J, self.B, shift, dual, _by_lu)
        if self.players.number:
            # In float32, the rounding of a stiff row with many entries would drown the curvature.
            B = wide(self.B)
            exact = DenseSystem(wide(self.H), B, B, self.players)
            matrix = exact._own_curvature(wide(capped_weights(dual, self.size)))
            given, summed = (
                torch.finfo(M.dtype).eps * M.diagonal(0, -2, -1) for M in (self.H, matrix)
            )
            matrix = matrix + torch.diag_embed(shift - ROUNDING_MARGIN * summed.maximum(given))
            right = right & _flag(torch.linalg.cholesky_ex(matrix).info == 0)
        return right, solve

    def _factor_minimax(
        self, follower: Follower, shift: Tensor, dual: Tensor
    ) -> tuple[rw.Flag, Solve]:
        """Pass a system with the inertia of a local minimax (Chinchilla, Yang and Hespanha).

        With the follower's rows negated it is symmetric. The follower's own block must be that of
        a maximum, and the whole must then have the signs of its diagonals. A follower that is
        linear is at a maximum too, so its own block may be singular.
        """
        own, binds = follower
        H, J = self.H * (own.unsqueeze(-1) & own), self.J * own
        lenient = torch.where(own, shift + negligible(self.size, shift), 1.0)
        concave, _ = _factored(H, J, J, lenient, dual, _by_ldl)
        sides, rows = 1 - 2 * own.to(shift.dtype), 1 - 2 * binds.to(shift.dtype)
        H, J = self.H * sides.unsqueeze(-1), self.J * rows.unsqueeze(-1)
        method = functools.partial(_by_inertia, rw.total(sides))
        right, symmetric = _factored(H, J, J, shift * sides, dual * rows, method)
        return concave & right, lambda a, b, rtol: symmetric(a * sides, b * rows, rtol)

    def is_monotone(self, shift: Tensor, dual: Tensor) -> rw.Flag:
        H = (0.5 * (self.H + self.H.mT)) + torch.diag_embed(shift + negligible(self.size, shift))
        matrix = _add_normals(H, self.J, capped_weights(dual, self.size), self.J)
        return _flag(torch.linalg.cholesky_ex(matrix).info == 0)

    def transposed_solve(self, shift: Tensor, dual: Tensor) -> Solve:
        return _factored(self.H.mT, self.B, self.J, shift, dual, _by_lu)[1]

    def _restricted(self, free: Tensor, active: Tensor, margin: rw.Number) -> Tensor:
        """Return the players' own curvature, made large off the directions that are allowed."""
        size = rw.maximum(self.size, margin)
        weights = normal_weights(self.row_sizes, active, size) if active.numel() else active
        matrix = self._own_curvature(weights) * (free.unsqueeze(-1) & free.unsqueeze(-2))
        fixed = (~free).to(matrix.dtype) * rw.maximum(self.size, 2 * margin)
        return matrix.nan_to_num(0.0, 0.0, 0.0) + torch.diag_embed(fixed)

    def exceeds(self, free: Tensor, active: Tensor, margin: rw.Number) -> rw.Flag:
        matrix = self._restricted(free, active, margin)
        matrix.diagonal(0, -2, -1).sub_(margin)
        return _flag(torch.linalg.cholesky_ex(matrix).info == 0)

    def flat_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        values, vectors = torch.linalg.eigh(self._restricted(free, active, margin))
        nearest = rw.times(vectors, rw.times(vectors.mT, hint) * (values < margin))
        return [vectors[..., 0], nearest][: 1 + rw.some(rw.least(values) < margin)]

    def leader_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        assert self.players.follower is not None
        own, size = self.players.follower.variables, rw.maximum(self.size, 2 * margin)
        weights = normal_weights(self.row_sizes, active, size)
        matrix = _add_normals(self.H, self.B, weights, self.J).nan_to_num(0.0, 0.0, 0.0)
        matrix = matrix * (free.unsqueeze(-1) & free.unsqueeze(-2))
        matrix = matrix + torch.diag_embed((~free).to(matrix.dtype) * size)
        leaders, followers = matrix[..., ~own, :], matrix[..., own, :]
        bends, axes = torch.linalg.eigh(followers[..., own])
        coupling = leaders[..., own] @ axes
        responses = coupling / rw.maximum(bends, negligible(self.size, hint)).unsqueeze(-2)
        values, vectors = torch.linalg.eigh(leaders[..., ~own] + responses @ coupling.mT)
        if not rw.some(flat := rw.total(values < margin) > 0):
            return []
        nearest = rw.times(vectors, rw.times(vectors.mT, hint[..., ~own]) * (values < margin))
        found = vectors[..., 0] * flat, nearest
        return [torch.zeros_like(hint).masked_scatter(~own, direction) for direction in found]


def dense_entries(x: Tensor, m: int) -> int:
    """Return the entries of the matrices that a step holds at once, with m constraints."""
    n = x.shape[-1]
    return 4 * x.numel() * (n + m + min(m, 3 * n))


def _per_matrix(number: rw.Number) -> rw.Number:
    return number.unsqueeze(-1) if isinstance(number, Tensor) else number


def _add_normals(H: Tensor, B: Tensor, weights: Tensor, J: Tensor) -> Tensor:
    if not weights.shape[-1]:
        return H
    return (torch.addmm if H.ndim == 2 else torch.baddbmm)(H, B.mT, weights.unsqueeze(-1) * J)


#: Whether a matrix passes, and the product with its inverse.
Factors = tuple[rw.Flag, Callable[[Tensor], Tensor]]
#: Factors a matrix with n variables.
Method = Callable[[Tensor, int], Factors]


def _by_lu(matrix: Tensor, n: int) -> Factors:
    """Pass a matrix that is not singular."""
    lu, pivots, info = torch.linalg.lu_factor_ex(matrix)
    return _flag(info == 0), functools.partial(torch.linalg.lu_solve, lu, pivots)


def _by_ldl(matrix: Tensor, n: int) -> Factors:
    """Pass a symmetric matrix with n positive eigenvalues: H is positive along the constraints."""
    matrix.diagonal(0, -2, -1)[..., :n].mul_(1 - ROUNDING_MARGIN * torch.finfo(matrix.dtype).eps)
    if n == matrix.shape[-1]:
        root, info = torch.linalg.cholesky_ex(matrix)
        return _flag(info == 0), lambda rhs: torch.cholesky_solve(rhs, root)
    if matrix.ndim > 2:
        return _by_cholesky_and_lu(matrix, n)
    signature, inverse = _signature(matrix)
    return signature == 2 * n - matrix.shape[-1], inverse


def _by_cholesky_and_lu(matrix: Tensor, n: int) -> Factors:
    """Do so for a batch, which CUDA's LDLᵀ would take one matrix at a time.

    The inertia is right if H plus the constraints' weighted normals is positive. The rounding of
    that sum is given the benefit of the doubt, since LU notices a matrix that is singular.
    """
    H, J, dual = matrix[..., :n, :n], matrix[..., n:, :n], -matrix.diagonal(0, -2, -1)[..., n:]
    test = _add_normals(H, J, capped_weights(dual, rw.largest(H.flatten(-2))), J)
    added = test.diagonal(0, -2, -1) - H.diagonal(0, -2, -1)
    test.diagonal(0, -2, -1).add_(added, alpha=ROUNDING_MARGIN * n * torch.finfo(H.dtype).eps)
    regular, inverse = _by_lu(matrix, n)
    return regular & _flag(torch.linalg.cholesky_ex(test).info == 0), inverse


def _by_inertia(of_variables: rw.Number, matrix: Tensor, n: int) -> Factors:
    """Pass a symmetric matrix with a given signature, plus the signs of its last diagonal."""
    signature, inverse = _signature(matrix)
    return signature == of_variables + rw.total(matrix.diagonal(0, -2, -1)[..., n:].sign()), inverse


def _signature(matrix: Tensor) -> tuple[rw.Number, Callable[[Tensor], Tensor]]:
    """Return the positive less the negative eigenvalues, and the product with the inverse."""
    if matrix.ndim > 2:  # CUDA runs these two as a batch, and LDLᵀ one matrix at a time.
        values = torch.linalg.eigvalsh(matrix.nan_to_num(0.0, 0.0, 0.0))
        return rw.total(values.sign()), _by_lu(matrix, 0)[1]
    factors, pivots, _ = torch.linalg.ldl_factor_ex(matrix)
    # A negative pivot index marks half of a 2 × 2 block, which has one eigenvalue of each sign.
    signs = rw.total(factors.diagonal(0, -2, -1).sign().masked_fill_(pivots < 0, 0))
    return signs, functools.partial(torch.linalg.ldl_solve, factors, pivots)


def _flag(holds: Tensor) -> rw.Flag:
    return holds.unsqueeze(-1) if holds.ndim else holds.item()


def _factored(
    H: Tensor, J: Tensor, B: Tensor, shift: Tensor, dual: Tensor, method: Method
) -> tuple[rw.Flag, Solve]:
    """Factor the system, with the rows that have a large diagonal scaled down."""
    m, n = J.shape[-2:]
    if m and J.numel() > SMALL_ENTRIES:
        loose = LOOSE * torch.finfo(dual.dtype).eps ** (SINGLE if dual.ndim == 1 else BATCH)
        tight = int((dual.abs() < loose).sum(-1).max())
        if (kept := min(tight, n + SPARE_ROWS)) < m:
            return _eliminated(H, J, B, shift, dual, kept, method)
    diagonal, matrix = shift, H
    if m:
        diagonal = torch.cat([shift, -dual], -1)
        matrix = torch.cat([torch.cat([H, B.mT], -1), torch.constant_pad_nd(J, (0, m))], -2)
    matrix = torch.diag_embed(diagonal).add_(matrix)
    # Cholesky's method is blind to such a scaling, but a choice of pivots is not.
    scale = diagonal.abs().add_(1).rsqrt_().unsqueeze(-1) if m or method is _by_lu else None
    right, inverse = method(matrix if scale is None else matrix.mul_(scale).mul_(scale.mT), n)

    def solve(a: Tensor, b: Tensor, rtol: rw.Number) -> tuple[Tensor, Tensor, rw.Flag]:
        rhs = (torch.cat([a, b], -1) if m else a).unsqueeze(-1)
        step = (inverse(rhs) if scale is None else inverse(rhs * scale).mul_(scale)).squeeze(-1)
        dx, dy = step.split_with_sizes([n, m], -1) if m else (step, b)
        return dx, dy, rw.finite(rw.total(step))

    return right, solve


def _eliminated(
    H: Tensor, J: Tensor, B: Tensor, shift: Tensor, dual: Tensor, count: int, method: Method
) -> tuple[rw.Flag, Solve]:
    """Factor with the ``count`` tightest constraints as rows: they would ill-condition H."""
    n = H.shape[-1]
    kept = dual.abs().topk(count, largest=False).indices
    tight, weights = dual.gather(-1, kept), dual.reciprocal().scatter(-1, kept, 0.0)
    rows = kept.unsqueeze(-1).expand(*kept.shape, n)
    reduced = _add_normals(H, B, weights, J)
    right, inner = _factored(reduced, J.gather(-2, rows), B.gather(-2, rows), shift, tight, method)

    def solve(a: Tensor, b: Tensor, rtol: rw.Number) -> tuple[Tensor, Tensor, rw.Flag]:
        dx, dy, finite = inner(a + rw.times(B.mT, weights * b), b.gather(-1, kept), rtol)
        return dx, (weights * (rw.times(J, dx) - b)).scatter(-1, kept, dy), finite

    return right, solve
