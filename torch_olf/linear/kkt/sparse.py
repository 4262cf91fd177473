"""The KKT system as sparse matrices, which are factored on the host."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import generic
from torch_olf.linear.kkt.matrix_free import Effort, MatrixFreeSystem
from torch_olf.linear.kkt.system import (
    HUGE,
    ROUNDING_MARGIN,
    Follower,
    Players,
    Scale,
    Solve,
    negligible,
    normal_weights,
    stiffness,
)
from torch_olf.linear.sparse.factorisation import (
    Cost,
    GeneralFactoriser,
    Inverse,
    SymmetricFactoriser,
)
from torch_olf.linear.sparse.matrix import Pattern, SparseMatrix

#: The search for the least curvature multiplies its shift by this, until the matrix is positive.
#: It then bisects this often, and takes this many steps of inverse iteration.
SHIFT_GROWTH, BISECTIONS, INVERSE_STEPS = 100.0, 3, 8

#: A matrix that is within this many rounding units of its transpose is symmetric.
SYMMETRY = 1000

Verdict = TypeVar("Verdict", int, bool)


class Structure:
    """The patterns of H and J, and the orderings that all systems with them share.

    ``stacked`` is the pattern of Hᵀ above J, sorted by row.
    """

    def __init__(self, stacked: Pattern, players: Players) -> None:
        rows, columns, (self.size, n) = stacked
        self.stacked, self.count, self.players = stacked, int((rows < n).sum()), players
        self.H = Pattern(columns[: self.count], rows[: self.count], (n, n))
        self.J = Pattern(rows[self.count :] - n, columns[self.count :], (self.size - n, n))
        self.lower = (self.H.rows >= self.H.columns).nonzero()[:, 0]
        #: The places of the entries in the lower triangle of the KKT matrix.
        self.triangle = (
            torch.cat([self.H.rows[self.lower], self.J.rows + n]),
            torch.cat([self.H.columns[self.lower], self.J.columns]),
        )

    def serves(self, players: Players) -> bool:
        """Return whether the variables belong to the same players."""
        known, of = self.players.of, players.of
        return known is of or (known is not None and of is not None and known.equal(of))

    @property
    def cost(self) -> Cost:
        """What the factorisation of a step takes."""
        players = self.players
        symmetric = players.symmetric or players.follower is not None
        return (self.symmetric if symmetric else self.general).cost

    @functools.cached_property
    def symmetric(self) -> SymmetricFactoriser:
        """For the entries of ``triangle``."""
        return SymmetricFactoriser(*self.triangle, self.size)

    @functools.cached_property
    def whole(self) -> tuple[Tensor, Tensor]:
        """The places of the entries of H, J and Bᵀ in the KKT matrix."""
        below = self.J.rows + self.H.shape[0]
        rows = torch.cat([self.H.rows, below, self.J.columns])
        return rows, torch.cat([self.H.columns, self.J.columns, below])

    @functools.cached_property
    def general(self) -> GeneralFactoriser:
        """For the entries of ``whole``."""
        return GeneralFactoriser(*self.whole, self.size)

    @functools.cached_property
    def adjoint(self) -> GeneralFactoriser:
        """For their transpose."""
        return GeneralFactoriser(*self.whole[::-1], self.size)

    @functools.cached_property
    def symmetrised(self) -> tuple[SymmetricFactoriser, tuple[Tensor, Tensor]]:
        """For the entries of H and J, each moved into the lower triangle; and those places."""
        rows, columns = (index[: len(self.stacked.rows)] for index in self.whole)
        places = rows.maximum(columns), rows.minimum(columns)
        return SymmetricFactoriser(*places, self.size), places

    @functools.cached_property
    def own(self) -> tuple[SymmetricFactoriser, tuple[Tensor, Tensor], Tensor, Tensor]:
        """For the players' own problems side by side, each with its copy of the constraints.

        Also the places of its entries, which entries of H it has, and each copy's constraint.
        """
        of, H, J, n = self.players.of, self.H, self.J, self.H.shape[0]
        if of is None:
            every = torch.arange(J.shape[0], device=J.rows.device)
            return self.symmetric, self.triangle, self.lower, every
        kept = self.lower[(of[H.rows] == of[H.columns])[self.lower]]
        copies, rows = (J.rows * self.players.number + of[J.columns]).unique(return_inverse=True)
        places = torch.cat([H.rows[kept], rows + n]), torch.cat([H.columns[kept], J.columns])
        factoriser = SymmetricFactoriser(*places, n + len(copies))
        return factoriser, places, kept, copies // self.players.number


class SparseSystem:
    """The system with its blocks as sparse matrices; see ``StoredSystem``."""

    def __init__(
        self, structure: Structure, blocks: Sequence[SparseMatrix], players: Players
    ) -> None:
        self.structure, (self.H, self.J, self.B), self.players = structure, blocks, players

    @classmethod
    def of(cls, structure: Structure, values: Tensor, players: Players) -> SparseSystem:
        """Return the system from the entries of ``structure.stacked``."""
        # Autograd gives NaN for some finite curvatures, such as that of x.norm()**2 at 0.
        H = SparseMatrix(structure.H, values[..., : structure.count].nan_to_num(0.0, 0.0, 0.0))
        B = J = SparseMatrix(structure.J, values[..., structure.count :])
        rows, columns, _ = structure.J
        if players.follower is not None:
            own, binds = players.follower
            B = B._replace(values=torch.where(binds[..., rows] & ~own[columns], -J[1], J[1]))
        elif players.owner is not None and players.of is not None:
            owner = players.owner[rows]
            B = B._replace(values=J.values * ((owner < 0) | (owner == players.of[columns])))
        return cls(structure, (H, J, B), players)

    def _with(
        self, H: SparseMatrix, change: Callable[[SparseMatrix], SparseMatrix], players: Players
    ) -> SparseSystem:
        J = change(self.J)
        return SparseSystem(
            self.structure, (H, J, J if self.B is self.J else change(self.B)), players
        )

    @property
    def entries(self) -> int:
        return self.structure.cost.entries * self.H.values.shape[:-1].numel()

    def select(self, rows: Tensor) -> SparseSystem:
        def some(block: SparseMatrix) -> SparseMatrix:
            return block._replace(values=block.values[rows])

        return self._with(some(self.H), some, self.players.select(rows))

    def scaled(self, scale: Scale) -> SparseSystem:
        H = self.H._replace(values=self.H.values * scale.costs)
        return self._with(H, lambda block: block.scaled(scale.constraints), self.players)

    def in_units(self, units: Tensor) -> SparseSystem:
        return self._with(
            self.H.scaled(units, units), lambda J: J.scaled(None, units), self.players
        )

    @functools.cached_property
    def size(self) -> rw.Number:
        return rw.largest(self.H.values)

    @functools.cached_property
    def row_sizes(self) -> Tensor:
        return self.J.row_sizes()

    @property
    def stored(self) -> SparseSystem:
        return self

    def forces(self, y: Tensor) -> Tensor:
        return self.B.vjp(y)

    def response(self, dx: Tensor) -> tuple[Tensor, Tensor]:
        return self.H.jvp(dx), self.J.jvp(dx)

    def influence(self, gradient: Tensor) -> Tensor:
        H, J = self.H.values.abs() / self.size, self.J.scaled(self.row_sizes.reciprocal()).values
        H = torch.where(self.structure.H.rows == self.structure.H.columns, H.sqrt(), H)
        shares = [
            block._replace(values=values.nan_to_num(0.0)).transposed().row_sizes()
            for block, values in ((self.H, H), (self.J, J))
        ]
        own = (gradient.abs() / gradient.abs().amax(-1, True)).nan_to_num(0.0)
        return own.maximum(shares[0]).maximum(shares[1])

    def factor(self, shift: Tensor, dual: Tensor) -> tuple[rw.Flag, Solve]:
        if self.players.symmetric:
            positive, solve = self._by_ldl(self.H.values, self.J.values, shift, dual)
            return positive >= shift.shape[-1], solve
        if self.players.follower is not None:
            return self._factor_minimax(self.players.follower, shift, dual)
        if self._happens_to_be_symmetric:  # LDLᵀ pivots with far less fill than LU.
            positive, solve = self._by_ldl(self.H.values, self.J.values, shift, dual)
            right = positive >= 0
        else:
            right, solve = self._by_lu(self.structure.general, shift, dual)
        if self.players.number and rw.some(right):
            right = right & self._own_curvature(shift, dual)[0]
        return right, solve

    @functools.cached_property
    def _happens_to_be_symmetric(self) -> bool:
        """Whether the operator is a gradient, as in a potential game or a model of traffic."""
        H, seed = self.H, generic(self.H.values.new_empty(self.H.pattern.shape[1]), 0)
        gross = H._replace(values=H.values.abs()).jvp(seed.abs())
        allowed = SYMMETRY * torch.finfo(seed.dtype).eps * gross
        return self.B is self.J and bool(((H.jvp(seed) - H.vjp(seed)).abs() <= allowed).all())

    def is_monotone(self, shift: Tensor, dual: Tensor) -> rw.Flag:
        (factoriser, places), (rows, columns, _) = self.structure.symmetrised, self.structure.H
        values = torch.cat([self.H.values / (1 + (rows != columns)), self.J.values], -1)
        lenient = shift + negligible(self.size, shift)
        return _factored(factoriser.factor, places, values, lenient, dual)[0] >= shift.shape[-1]

    def _factor_minimax(
        self, follower: Follower, shift: Tensor, dual: Tensor
    ) -> tuple[rw.Flag, Solve]:
        """Pass a system with the inertia of a local minimax, as ``DenseSystem`` does."""
        own, binds = follower
        lenient = torch.where(own, shift + negligible(self.size, shift), HUGE)
        concave = self._by_ldl(self.H.values, self.J.values, lenient, dual)[0] >= shift.shape[-1]
        sides, rows = 1 - 2 * own.to(shift.dtype), 1 - 2 * binds.to(shift.dtype)
        H, J = self.H.scaled(sides).values, self.J.scaled(rows).values
        positive, symmetric = self._by_ldl(H, J, shift * sides, dual * rows)
        right = positive == rw.total(~own) + rw.total(binds)
        return concave & right, lambda a, b, rtol: symmetric(a * sides, b * rows, rtol)

    def transposed_solve(self, shift: Tensor, dual: Tensor) -> Solve:
        if self.players.symmetric:
            return self._by_ldl(self.H.values, self.J.values, shift, dual)[1]
        return self._by_lu(self.structure.adjoint, shift, dual)[1]

    def _by_ldl(self, H: Tensor, J: Tensor, shift: Tensor, dual: Tensor) -> tuple[rw.Number, Solve]:
        """Return the number of positive eigenvalues, and a solver."""
        structure = self.structure
        values = torch.cat([self._lessened(H).index_select(-1, structure.lower), J], -1)
        return _factored(structure.symmetric.factor, structure.triangle, values, shift, dual)

    def _by_lu(
        self, factoriser: GeneralFactoriser, shift: Tensor, dual: Tensor
    ) -> tuple[rw.Flag, Solve]:
        """Return whether the matrix is regular, and a solver."""
        values = torch.cat([self.H.values, self.J.values, self.B.values], -1)
        return _factored(
            lambda entries, diagonal, _: factoriser.factor(entries, diagonal),
            self.structure.whole,
            values,
            shift,
            dual,
        )

    def _lessened(self, H: Tensor) -> Tensor:
        """Return H less the rounding of its diagonal, which must not count as curvature."""
        rows, columns, _ = self.structure.H
        return H.addcmul(H, rows == columns, value=-ROUNDING_MARGIN * torch.finfo(H.dtype).eps)

    def _own_curvature(self, shift: Tensor, dual: Tensor) -> tuple[rw.Flag, Solve]:
        """Factor H + diag(shift) + Bᵀ diag(1 / dual) B, less the blocks that couple two players.

        Returns whether that is positive, and a solver that takes no right-hand side in the rows.
        """
        factoriser, places, kept, copied = self.structure.own
        H, dual = self._lessened(self.H.values).index_select(-1, kept), dual[..., copied]
        values = torch.cat([H, self.B.values.nan_to_num(0.0, 0.0, 0.0)], -1)
        positive, solve = _factored(factoriser.factor, places, values, shift, dual)
        return positive >= shift.shape[-1], lambda a, _, rtol: solve(a, 0 * dual, rtol)

    def _restricted(
        self, free: Tensor, active: Tensor, margin: rw.Number, shift: rw.Number
    ) -> tuple[rw.Flag, Solve]:
        """Factor the players' own curvature plus ``shift``, along the directions allowed."""
        # The constraints are rows of their own here, so rounding allows them to be far stiffer.
        size = rw.maximum(self.size, margin) * stiffness(self.row_sizes)
        weights = normal_weights(self.row_sizes, active, size)
        shifts = torch.zeros_like(free, dtype=weights.dtype).add_(shift).masked_fill_(~free, HUGE)
        return self._own_curvature(shifts, weights.reciprocal().clamp_(max=HUGE))

    def exceeds(self, free: Tensor, active: Tensor, margin: rw.Number) -> rw.Flag:
        return self._restricted(free, active, margin, -margin)[0]

    def flat_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        """Use inverse iteration, with about the least shift that makes the curvature positive."""
        low = high = negligible(rw.maximum(self.size, margin), hint)
        most = SHIFT_GROWTH * hint.shape[-1] * rw.maximum(self.size, margin)
        positive, solve = self._restricted(free, active, margin, high)
        while rw.some(wrong := rw.no(positive) & (high < most)):
            low, high = rw.where(wrong, high, low), rw.where(wrong, SHIFT_GROWTH * high, high)
            positive, solve = self._restricted(free, active, margin, high)
        if rw.some(high > low):
            for _ in range(BISECTIONS):
                middle = (low * high) ** 0.5
                positive = self._restricted(free, active, margin, middle)[0]
                low, high = rw.where(positive, low, middle), rw.where(positive, middle, high)
            solve = self._restricted(free, active, margin, high)[1]
        directions = [hint]
        for _ in range(INVERSE_STEPS if rw.some(high > low) else 1):
            v = solve(directions[-1] * free, hint, 0.0)[0].nan_to_num(0.0, 0.0, 0.0)
            directions.append(v / rw.maximum(rw.largest(v), torch.finfo(v.dtype).tiny))
        return directions[-1:]

    def leader_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        """Search by products: the leader's curvature is a Schur complement, which is dense."""
        blocks, m = (self.H, self.J, self.B), active.shape[-1]
        products = MatrixFreeSystem(blocks, hint, m, self.players, Effort())
        return products.leader_directions(free, active, margin, hint)


def _factored(
    factor: Callable[[Tensor, Tensor, int], tuple[Verdict, Inverse]],
    places: tuple[Tensor, Tensor],
    values: Tensor,
    shift: Tensor,
    dual: Tensor,
) -> tuple[rw.Number, Solve]:
    """Factor each row of a batch, with the rows that have a large diagonal scaled down.

    A ``HUGE`` one loses its other entries, which would only underflow.
    """
    diagonal, sizes = torch.cat([shift, -dual], -1), [shift.shape[-1], dual.shape[-1]]
    scale = diagonal.abs().add_(1).rsqrt_()
    kept = scale * (diagonal.abs() < HUGE)
    values = values * kept.index_select(-1, places[0]) * kept.index_select(-1, places[1])
    matrices = zip(*torch.atleast_2d(values, diagonal * scale * scale), strict=True)
    verdicts, inverses = zip(
        *(factor(some, own, row) for row, (some, own) in enumerate(matrices)), strict=True
    )

    def solve(a: Tensor, b: Tensor, rtol: rw.Number) -> tuple[Tensor, Tensor, rw.Flag]:
        rhs = torch.cat([a, b], -1).mul_(scale)
        if rhs.ndim == 1:
            step = inverses[0](rhs)
        else:
            step = torch.stack([inverse(row) for inverse, row in zip(inverses, rhs, strict=True)])
        dx, dy = step.mul_(scale).split_with_sizes(sizes, -1)
        return dx, dy, rw.finite(rw.total(step))

    if shift.ndim == 1:
        return verdicts[0], solve
    return torch.tensor(verdicts, device=shift.device).unsqueeze(-1), solve
