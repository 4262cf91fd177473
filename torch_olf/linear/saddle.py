"""The linearised optimality conditions, as dense matrices.

Every Newton-type step solves

    [ H + diag(shift)      Bᵀ      ] [dx]   [a]
    [        J        -diag(slack) ] [dy] = [b]

where H is the derivative of the Lagrangian's gradient and J that of the constraints. B is J, less
the entries of players that a constraint does not bind. A ``HUGE`` shift fixes a variable, and a
``HUGE`` slack drops a constraint.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, dense_blocks, require_dense

HUGE = 1e30
#: Curvature must pass this many rounding units of its diagonal to count as positive.
ROUNDING_MARGIN = 4
#: Where J has more entries than this, constraints are eliminated before factoring: all whose slack
#: passes this many times the root of the rounding unit, and all but this many more than variables.
SMALL_ENTRIES, LOOSE, SPARE_ROWS = 1000, 100, 24

#: Takes a, b and a relative tolerance. Returns dx, dy, and whether the curvature met was right.
Solve = Callable[[Tensor, Tensor, rw.Number], tuple[Tensor, Tensor, rw.Flag]]


class Players(NamedTuple):
    """Whose curvature must be positive, and whether H is symmetric and B equals J."""

    number: int
    of: Tensor | None
    symmetric: bool
    owners: bool


class Saddle(Protocol):
    """What the dense and the matrix-free system both offer."""

    @property
    def size(self) -> rw.Number:
        """The magnitude of H."""

    @property
    def row_sizes(self) -> Tensor:
        """The magnitude of each row of J."""

    @property
    def diagonal(self) -> Tensor:
        """The magnitude of each variable's own curvature."""

    def terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return about |H|x + |B|ᵀy and |J|x: the size of what each residual sums up."""

    def factor(self, shift: Tensor, slack: Tensor) -> tuple[rw.Flag, Solve]:
        """Return whether each player's curvature is right as far as is known, and a solver."""

    def transposed_solve(self, shift: Tensor, slack: Tensor) -> Solve:
        """Return a solver for the transposed system, whatever its curvature."""

    def flat_directions(
        self, free: Tensor, active: Tensor, margin: float, hint: Tensor
    ) -> tuple[rw.Flag, list[Tensor]]:
        """Return whether a player has curvature under ``margin``, and directions that show it.

        Only the ``free`` variables move, along the ``active`` constraints. Among several such
        directions, one is close to ``hint``.
        """


def stiffness(like: Tensor) -> float:
    """Return the weight, beside H, of a constraint's normal in a test of curvature.

    It must outweigh any curvature across the constraint, yet its rounding must not hide the
    curvature along it: 2e6 in float64, and 600 in float32.
    """
    return float(torch.finfo(like.dtype).eps ** -0.4)


class DenseSaddle:
    """The system with its blocks as matrices; see :class:`Saddle`."""

    def __init__(self, H: Tensor, J: Tensor, B: Tensor, players: Players) -> None:
        self.H, self.J, self.B, self.players = H, J, B, players

    @classmethod
    def of(cls, gradient: Tensor, c: Tensor, x: Tensor, y: Tensor, players: Players) -> DenseSaddle:
        """Differentiate the Lagrangian's ``gradient`` in x and in the multipliers y, together."""
        require_dense(x.numel() * (x.shape[-1] + y.shape[-1]))
        if y.shape[-1]:
            H, forces = dense_blocks(gradient, [x, y])
            B = forces.mT
        else:
            H, B = dense_blocks(gradient, [x])[0], x.new_empty(*y.shape, x.shape[-1])
        J = Jacobian(c, x).transposed().dense().mT if players.owners else B
        # Autograd gives NaN for some finite curvatures, such as that of x.norm()**2 at 0.
        return cls(H.nan_to_num(0.0, 0.0, 0.0), J, B, players)

    def select(self, rows: Tensor) -> DenseSaddle:
        """Return the systems of some rows of a batch."""
        J = self.J[rows]
        return DenseSaddle(self.H[rows], J, J if self.B is self.J else self.B[rows], self.players)

    def scaled(self, objective: rw.Number, rows: Tensor) -> DenseSaddle:
        """Return the system of the problem with its costs and constraints multiplied."""
        J = self.J * rows.unsqueeze(-1) if rows.shape[-1] else self.J
        B = J if self.B is self.J else self.B * rows.unsqueeze(-1)
        return DenseSaddle(self.H * _per_matrix(objective), J, B, self.players)

    @functools.cached_property
    def size(self) -> rw.Number:
        return rw.largest(self.H.flatten(-2))

    @functools.cached_property
    def row_sizes(self) -> Tensor:
        return self.J.abs().amax(-1)

    @property
    def diagonal(self) -> Tensor:
        return self.H.diagonal(0, -2, -1).abs()

    def terms(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return rw.times(self.H.abs(), x) + rw.times(self.B.mT.abs(), y), rw.times(self.J.abs(), x)

    def _own_curvature(self, weights: Tensor) -> Tensor:
        """Return H + Bᵀ diag(weights) B, less the blocks that couple two players."""
        matrix = _add_normals(self.H, self.B, weights, self.B)
        of = self.players.of
        return matrix if of is None else matrix * (of.unsqueeze(-1) == of)

    def factor(self, shift: Tensor, slack: Tensor) -> tuple[rw.Flag, Solve]:
        if self.players.symmetric:
            return _factored(self.H, self.J, self.J, shift, slack, _by_ldl)
        right, solve = _factored(self.H, self.J, self.B, shift, slack, _by_lu)
        if self.players.number:
            cap = stiffness(shift) * rw.maximum(self.size, 1.0)
            matrix = self._own_curvature(rw.minimum(slack.reciprocal(), cap))
            margin = ROUNDING_MARGIN * torch.finfo(shift.dtype).eps
            matrix = matrix + torch.diag_embed(shift - margin * matrix.diagonal(0, -2, -1))
            right = right & _flag(torch.linalg.cholesky_ex(matrix).info == 0)
        return right, solve

    def transposed_solve(self, shift: Tensor, slack: Tensor) -> Solve:
        return _factored(self.H.mT, self.B, self.J, shift, slack, _by_lu)[1]

    def _restricted(self, free: Tensor, active: Tensor, margin: rw.Number) -> Tensor:
        """Return the players' own curvature, made large off the directions that are allowed."""
        big = stiffness(self.H) * rw.maximum(self.size, margin)
        weights = active / _floored(self.row_sizes).square() * big if active.numel() else active
        matrix = self._own_curvature(weights) * (free.unsqueeze(-1) & free.unsqueeze(-2))
        fixed = (~free).to(matrix.dtype) * rw.maximum(self.size, 2 * margin)
        return matrix.nan_to_num(0.0, 0.0, 0.0) + torch.diag_embed(fixed)

    def exceeds(self, free: Tensor, active: Tensor, margin: rw.Number) -> rw.Flag:
        """Return whether the curvature passes ``margin`` along every direction that is allowed."""
        matrix = self._restricted(free, active, margin)
        matrix.diagonal(0, -2, -1).sub_(margin)
        return _flag(torch.linalg.cholesky_ex(matrix).info == 0)

    def flat_directions(
        self, free: Tensor, active: Tensor, margin: float, hint: Tensor
    ) -> tuple[rw.Flag, list[Tensor]]:
        values, vectors = torch.linalg.eigh(self._restricted(free, active, margin))
        nearest = rw.times(vectors, rw.times(vectors.mT, hint) * (values < margin))
        flat = rw.least(values) < margin
        return flat, [vectors[..., 0], nearest] if rw.some(flat) else [vectors[..., 0]]


def _floored(sizes: Tensor) -> Tensor:
    return sizes.clamp(min=torch.finfo(sizes.dtype).eps ** 0.5)


def _per_matrix(number: rw.Number) -> rw.Number:
    return number.unsqueeze(-1) if isinstance(number, Tensor) else number


def _add_normals(H: Tensor, B: Tensor, weights: Tensor, J: Tensor) -> Tensor:
    if not weights.shape[-1]:
        return H
    return (torch.addmm if H.ndim == 2 else torch.baddbmm)(H, B.mT, weights.unsqueeze(-1) * J)


#: Factors a matrix with n variables. Returns whether it passes, and the product with its inverse.
Method = Callable[[Tensor, int], tuple[rw.Flag, Callable[[Tensor], Tensor]]]


def _by_lu(matrix: Tensor, n: int) -> tuple[rw.Flag, Callable[[Tensor], Tensor]]:
    """Pass a matrix that is not singular."""
    lu, pivots, info = torch.linalg.lu_factor_ex(matrix)
    return _flag(info == 0), functools.partial(torch.linalg.lu_solve, lu, pivots)


def _by_ldl(matrix: Tensor, n: int) -> tuple[rw.Flag, Callable[[Tensor], Tensor]]:
    """Pass a symmetric matrix with n positive eigenvalues: H is positive along the constraints."""
    matrix.diagonal(0, -2, -1)[..., :n].mul_(1 - ROUNDING_MARGIN * torch.finfo(matrix.dtype).eps)
    if n == matrix.shape[-1]:
        root, info = torch.linalg.cholesky_ex(matrix)
        return _flag(info == 0), lambda rhs: torch.cholesky_solve(rhs, root)
    factors, pivots, _ = torch.linalg.ldl_factor_ex(matrix)
    # A negative pivot index marks half of a 2 × 2 block, which has one eigenvalue of each sign.
    signs = rw.total(factors.diagonal(0, -2, -1).sign().masked_fill_(pivots < 0, 0))
    return signs == 2 * n - matrix.shape[-1], functools.partial(
        torch.linalg.ldl_solve, factors, pivots
    )


def _flag(verdict: Tensor) -> rw.Flag:
    return verdict.unsqueeze(-1) if verdict.ndim else verdict.item()


def _factored(
    H: Tensor, J: Tensor, B: Tensor, shift: Tensor, slack: Tensor, method: Method
) -> tuple[rw.Flag, Solve]:
    """Factor the system, with the rows that have a large diagonal scaled down."""
    m, n = J.shape[-2:]
    if m and J.numel() > SMALL_ENTRIES:
        tight = int((slack < LOOSE * torch.finfo(slack.dtype).eps ** 0.5).sum(-1).max())
        if (kept := min(tight, n + SPARE_ROWS)) < m:
            return _eliminated(H, J, B, shift, slack, kept, method)
    diagonal, matrix = shift, H
    if m:
        diagonal = torch.cat([shift, -slack], -1)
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
    H: Tensor, J: Tensor, B: Tensor, shift: Tensor, slack: Tensor, count: int, method: Method
) -> tuple[rw.Flag, Solve]:
    """Factor with the ``count`` tightest constraints as rows: they would ill-condition H."""
    n = H.shape[-1]
    tight, kept = slack.topk(count, largest=False)
    weights = slack.reciprocal().scatter(-1, kept, 0.0)
    rows = kept.unsqueeze(-1).expand(*kept.shape, n)
    reduced = _add_normals(H, B, weights, J)
    right, inner = _factored(reduced, J.gather(-2, rows), B.gather(-2, rows), shift, tight, method)

    def solve(a: Tensor, b: Tensor, rtol: rw.Number) -> tuple[Tensor, Tensor, rw.Flag]:
        dx, dy, finite = inner(a + rw.times(B.mT, weights * b), b.gather(-1, kept), rtol)
        return dx, (weights * (rw.times(J, dx) - b)).scatter(-1, kept, dy), finite

    return right, solve
