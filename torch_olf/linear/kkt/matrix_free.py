"""The KKT system from products alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.linear import deadline
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, LinearMap, probe
from torch_olf.linear.kkt.system import (
    HUGE,
    Follower,
    Players,
    Recorded,
    Scale,
    Solve,
    capped_weights,
    negligible,
    stiffness,
)
from torch_olf.linear.krylov import Operator, Solution, conjugate_gradients, gmres

#: Up to this many constraints, and entries, J is formed and enters the preconditioner exactly.
EXPLICIT_ROWS, EXPLICIT_ENTRIES = 128, 2**23
#: So it does with more constraints, while their Schur complement takes at most these operations.
EXPLICIT_OPERATIONS = 2**28
#: Up to this many players are probed one by one, so that no other block hides their own.
PROBED_PLAYERS = 4
#: Random probes for the norms of J's rows, where J is not formed.
ROW_PROBES = 4
#: The most products in one solve, and in one player's search for negative curvature.
SOLVE_LIMIT, SEARCH_LIMIT = 2000, 100
#: Without rounding a solve ends after one product per unknown. It is given this many.
PER_UNKNOWN = 8
#: Each product in a leader's search takes a solve for the follower, of at most this many.
#: Before a step, that solve may leave this share of its residual.
RESPONSE_LIMIT, RESPONSE_RTOL = 100, 1e-3


@dataclass
class Effort:
    """What the systems of one run share: a count of their work, and what they learned of H.

    Attributes:
        products: Hessian-vector products so far.
        hardest: The most that one solve cost, in products.
        limit: The products after which a solve is cut short, since another back end takes over.
        rows: A running estimate of the norms of H's rows.
    """

    products: int = 0
    hardest: float = 0
    limit: float = math.inf
    rows: Tensor | None = None


class _Foreseen(NamedTuple):
    """B as a ``LinearMap``, where one player leads. The leader's rows have no entries in y."""

    J: LinearMap
    follower: Follower

    def jvp(self, v: Tensor) -> Tensor:
        found = self.J.jvp(torch.where(self.follower.variables, -v, v))
        return torch.where(self.follower.constraints, -found, found)

    def vjp(self, v: Tensor) -> Tensor:
        found = self.J.vjp(torch.where(self.follower.constraints, -v, v))
        return torch.where(self.follower.variables, -found, found)

    def dense(self) -> Tensor:
        return self.follower.foreseen(self.J.dense())


class _Scaled(NamedTuple):
    """A ``LinearMap`` with its rows and its columns multiplied."""

    inner: LinearMap
    rows: Tensor
    columns: Tensor

    def jvp(self, v: Tensor) -> Tensor:
        return self.rows * self.inner.jvp(self.columns * v)

    def vjp(self, v: Tensor) -> Tensor:
        return self.columns * self.inner.vjp(self.rows * v)

    def dense(self) -> Tensor:
        return self.rows.unsqueeze(-1) * self.inner.dense() * self.columns.unsqueeze(-2)


class MatrixFreeSystem:
    """The system as products with H, J and B; see ``KKTSystem``.

    The preconditioner is the same system with H replaced by a diagonal: the norms of its rows,
    from random probes. It is exact in the shift, which holds the bounds, and in a few constraints.
    """

    stored = None

    def __init__(
        self, blocks: Sequence[LinearMap], x: Tensor, m: int, players: Players, effort: Effort
    ) -> None:
        self.players, self.effort, self._x = players, effort, x.detach()
        (self._H, self._J, self._B), self._m = blocks, m
        if players.follower is not None:
            self._B = _Foreseen(self._J, players.follower)
        self._everyone = torch.ones_like(x, dtype=torch.bool)
        self.explicit = forms_rows(x, m)
        if self.explicit:
            self.J = self._J.dense()
            self.B = self._B.dense() if players.owners else self.J
            if players.follower is not None:
                self.B = players.follower.foreseen(self.J)

    @classmethod
    def of(cls, recorded: Recorded, scale: Scale, effort: Effort) -> MatrixFreeSystem:
        """Return the system of ``recorded``, with its costs and constraints multiplied."""
        gradient, c, x, y, players = recorded
        H = Jacobian(gradient * scale.costs, x, symmetric=players.symmetric)
        B = J = Jacobian(c * scale.constraints, x)
        if players.owners:
            v = torch.zeros_like(x, requires_grad=True)
            B = Jacobian(Jacobian(gradient, y).vjp(v, create_graph=True) * scale.constraints, v)
        return cls((H, J, B), x, y.shape[-1], players, effort)

    def in_units(self, units: Tensor) -> MatrixFreeSystem:
        one = units.new_ones(1)
        J, B = (_Scaled(block, one, units) for block in (self._J, self._B))
        H = _Scaled(self._H, units, units)
        return MatrixFreeSystem((H, J, B), self._x, self._m, self.players, Effort())

    def _hessian(self, v: Tensor, transposed: bool = False) -> Tensor:
        deadline.check()
        self.effort.products += 1
        return (self._H.vjp(v) if transposed else self._H.jvp(v)).nan_to_num(0.0, 0.0, 0.0)

    def _normals(self, transposed: bool) -> tuple[Operator, Operator]:
        """Return the products with the lower left block, and with the upper right one."""
        if self.explicit:
            J, B = (self.B, self.J) if transposed else (self.J, self.B)
            return functools.partial(rw.times, J), functools.partial(rw.times, B.mT)
        return (self._B.jvp, self._J.vjp) if transposed else (self._J.jvp, self._B.vjp)

    def _masks(self) -> list[Tensor]:
        of = self.players.of
        if of is None:
            return [self._everyone]
        return [(of == player).expand_as(self._x) for player in range(self.players.number)]

    @functools.cached_property
    def _probed(self) -> tuple[Tensor, Tensor]:
        """The norms of the rows of each player's own block of H, and the products seen."""
        known = self.effort.rows
        if known is not None and known.shape != self._x.shape:
            known = None
        masks = self._masks() if self.players.number <= PROBED_PLAYERS else [self._everyone]
        samples, seen = [], []
        for _ in range(2 if known is None else 1):
            v = probe(self._x, self.effort.products)
            parts = torch.stack([self._hessian(v * mask, transposed=True) for mask in masks])
            samples.append((parts * torch.stack(masks)).sum(0))
            seen.append(parts.abs().amax(0))
        if known is not None:
            # The old probes keep the pattern, and the new one sets the level.
            level = (rw.length(samples[0]) / rw.length(known)).unsqueeze(-1)
            samples.append(known * level.nan_to_num(0.0, 1.0).clamp(max=1))
        self.effort.rows = torch.hypot(*samples) * 0.5**0.5
        return self.effort.rows, torch.stack(seen).amax(0)

    @functools.cached_property
    def size(self) -> rw.Number:
        return rw.largest(self._probed[1])

    @functools.cached_property
    def row_sizes(self) -> Tensor:
        if self.explicit:
            return self.J.abs().amax(-1)
        return _row_squares(self._J.jvp, torch.ones_like(self._x)).sqrt()

    def _floor(self, shift: Tensor) -> Tensor:
        """Return the preconditioner's stand-in for H + diag(shift), which must be positive."""
        eps = torch.finfo(shift.dtype).eps
        least = rw.where(self.size > 0, eps**0.5 * self.size, eps**0.25)
        return rw.maximum(self._probed[0] + shift, least)

    def _preconditioner(
        self, shift: Tensor, dual: Tensor, transposed: bool
    ) -> tuple[Operator, Tensor]:
        """Return the inverse of the simplified system, and the scale that equilibrates it."""
        inverse, sizes = self._floor(shift).reciprocal(), [shift.shape[-1], dual.shape[-1]]
        if not sizes[1]:
            return inverse.mul, inverse.sqrt()
        along, back = self._normals(transposed)
        if self.explicit:
            J, B = (self.B, self.J) if transposed else (self.J, self.B)
            schur = (J * inverse.unsqueeze(-2)) @ B.mT + torch.diag_embed(dual)
            diagonal = schur.diagonal(0, -2, -1).abs()
            # Dependent constraints leave the complement singular to rounding.
            bump = torch.diag_embed(10 * torch.finfo(shift.dtype).eps * diagonal)
            unit = diagonal.rsqrt().unsqueeze(-1)
            balanced = torch.linalg.inv_ex((schur + bump) * unit * unit.mT).inverse
            divide: Operator = functools.partial(rw.times, balanced * unit * unit.mT)
        else:
            diagonal = dual + _row_squares(along, inverse.sqrt())
            divide = diagonal.reciprocal().mul

        def precondition(r: Tensor) -> Tensor:
            a, b = r.split(sizes, -1)
            dy = divide(along(inverse * a) - b)
            return torch.cat([inverse * (a - back(dy)), dy], -1)

        return precondition, torch.cat([inverse.sqrt(), diagonal.rsqrt()], -1)

    def factor(self, shift: Tensor, dual: Tensor) -> tuple[rw.Flag, Solve]:
        right, follower = rw.constant(True, shift), self.players.follower
        if follower is not None:
            right = self._is_minimax(follower, shift, dual)
        return right, self._solver(
            shift, dual, False, math.ceil(min(self.effort.limit, SOLVE_LIMIT))
        )

    def _is_minimax(self, follower: Follower, shift: Tensor, dual: Tensor) -> rw.Flag:
        """Search for negative curvature of the follower, and then of the leader.

        A test along the step would not do. A follower that has responded takes none, and GMRES
        spends thousands of products on a leader's step that is then refused.
        """
        (own, binds), weights, free = follower, capped_weights(dual, self.size), shift < HUGE
        least, hint = -self._negligible, probe(shift)
        curvature: Operator = functools.partial(
            self._own_curvature, shift=shift, weights=weights * binds
        )
        wrong = self._search(curvature, free & own, weights * binds, least, hint, shift).indefinite
        if not rw.every(wrong):
            curvature = self._leader_curvature(shift, dual, weights, RESPONSE_RTOL)
            found = self._search(curvature, free & ~own, weights * ~binds, least, hint, shift)
            wrong = wrong | found.indefinite
        return rw.no(wrong)

    def is_monotone(self, shift: Tensor, dual: Tensor) -> rw.Flag:
        weights, least = capped_weights(dual, self.size), -self._negligible

        def curvature(v: Tensor) -> Tensor:
            skew = self._hessian(v) - self._hessian(v, transposed=True)
            return self._own_curvature(v, shift, weights).add(skew, alpha=0.5)

        return rw.no(self._search(curvature, shift < HUGE, weights, least, probe(shift), shift)[1])

    @property
    def _negligible(self) -> rw.Number:
        return negligible(self.size, self._x)

    def transposed_solve(self, shift: Tensor, dual: Tensor) -> Solve:
        return self._solver(shift, dual, True)

    def _solver(
        self, shift: Tensor, dual: Tensor, transposed: bool, limit: int = SOLVE_LIMIT
    ) -> Solve:
        sizes = [shift.shape[-1], dual.shape[-1]]
        limit = min(limit, PER_UNKNOWN * sum(sizes))
        along, back = self._normals(transposed)
        precondition, scale = self._preconditioner(shift, dual, transposed)

        def apply(v: Tensor) -> Tensor:
            dx, dy = v.split(sizes, -1)
            top = torch.addcmul(self._hessian(dx, transposed), shift, dx)
            return torch.cat([top + back(dy), along(dx) - dual * dy], -1) if sizes[1] else top

        def solve(a: Tensor, b: Tensor, rtol: rw.Number) -> tuple[Tensor, Tensor, rw.Flag]:
            before, rhs = self.effort.products, torch.cat([a, b], -1)
            if self.players.symmetric and self.explicit:
                step, right = _constrained_cg(apply, precondition, back, rhs, dual, rtol, limit)
            else:
                step, _ = gmres(
                    lambda v: scale * apply(v),
                    scale * rhs,
                    rtol,
                    limit,
                    lambda r: precondition(r / scale),
                )
                right = transposed or self._curved_right(step[..., : sizes[0]], shift, dual)
            # Where J is not formed, each product comes with as much work again in J.
            cost = (self.effort.products - before) * (1 if self.explicit else 2)
            self.effort.hardest = max(self.effort.hardest, cost)
            dx, dy = step.split(sizes, -1)
            return dx, dy, right & rw.finite(rw.total(step))

        return solve

    def _own_curvature(self, v: Tensor, shift: Tensor, weights: Tensor) -> Tensor:
        """Return (H + diag(shift) + Bᵀ diag(weights) B) v."""
        product = torch.addcmul(self._hessian(v, transposed=True), shift, v)
        if not weights.shape[-1]:
            return product
        along, back = self._normals(True)[0], self._normals(False)[1]
        return product + back(weights * along(v))

    def _curved_right(self, dx: Tensor, shift: Tensor, dual: Tensor) -> rw.Flag:
        """Test each player's curvature along its own part of the step (Chiang and Zavala, 2016)."""
        right = rw.constant(True, dx)
        if 0 < self.players.number <= PROBED_PLAYERS and self.players.follower is None:
            weights = capped_weights(dual, self.size)
            for mask in self._masks():
                v = dx * (mask & (shift < HUGE))
                right = right & (rw.dot(v, self._own_curvature(v, shift, weights)) >= 0)
        return right

    def _leader_curvature(
        self, shift: Tensor, dual: Tensor, weights: Tensor, rtol: rw.Number
    ) -> Operator:
        """Return the product with the Schur complement, plus the leader's weighted normals."""
        assert self.players.follower is not None
        (own, binds), (along, back) = self.players.follower, self._normals(False)
        # A follower that is linear would respond without limit.
        frozen = torch.where(own, shift + self._negligible, HUGE)
        respond = self._solver(frozen, dual.where(binds, HUGE), False, RESPONSE_LIMIT)

        def apply(v: Tensor) -> Tensor:
            bend, moved = self._hessian(v), along(v) if binds.shape[-1] else dual
            dy, dw, _ = respond(-bend * own, -moved * binds, rtol)
            product = torch.addcmul(bend + self._hessian(dy * own), shift, v)
            if binds.shape[-1]:
                product = product + back(torch.where(binds, dw, weights * moved))
            return product * ~own

        return apply

    def flat_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        weights = self._penalties(active, margin)
        curvature = functools.partial(
            self._own_curvature, shift=torch.zeros_like(hint), weights=weights
        )
        searches = (
            self._searches(curvature, own & free, weights, margin, hint) for own in self._masks()
        )
        return [found.direction for search in searches for found in search] or [hint]

    def leader_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        assert self.players.follower is not None
        (own, binds), eps = self.players.follower, torch.finfo(hint.dtype).eps
        weights = self._penalties(active, margin)
        shift = torch.zeros_like(hint).masked_fill(own & ~free, HUGE)
        dual = (weights * stiffness(hint) ** 0.5).reciprocal().clamp(max=HUGE)
        curvature = self._leader_curvature(shift, dual, weights, eps**0.5)
        search = self._searches(curvature, free & ~own, weights * ~binds, margin, hint)
        return [found.direction * found.indefinite for found in search]

    def _penalties(self, active: Tensor, margin: rw.Number) -> Tensor:
        """Return the weights of the normals that keep a search along the active constraints."""
        big = stiffness(self._x) ** 0.5 * rw.maximum(self.size, margin)
        least = torch.finfo(self._x.dtype).eps
        return torch.where(active, big / self.row_sizes.square().clamp(min=least), 0)

    def _searches(
        self, curvature: Operator, mask: Tensor, weights: Tensor, margin: rw.Number, hint: Tensor
    ) -> Iterator[Solution]:
        # A direction that is merely flat may be met first, and hide a negative one.
        for least in (margin, margin * torch.finfo(hint.dtype).eps ** 0.5):
            found = self._search(curvature, mask, weights, least, hint, torch.zeros_like(hint))
            if not rw.some(found.indefinite):
                return
            yield found

    def _search(
        self,
        curvature: Operator,
        mask: Tensor,
        weights: Tensor,
        least: rw.Number,
        hint: Tensor,
        shift: Tensor,
    ) -> Solution:
        """Look for curvature under ``least`` among the variables in ``mask``.

        Conjugate gradients cannot shrink the part of a random right-hand side that lies along such
        a direction without meeting it. That part is about n^-½ of the whole.
        """
        return conjugate_gradients(
            lambda v: rw.advance(curvature(v), -least, v) * mask,
            hint * mask * self._floor(shift).sqrt(),
            0.1 * rw.maximum(rw.total(mask), 1) ** -0.5,
            SEARCH_LIMIT,
            self._penalised_inverse(mask, weights, shift),
        )

    def _penalised_inverse(self, mask: Tensor, weights: Tensor, shift: Tensor) -> Operator:
        """Return a preconditioner for ``_own_curvature`` on the variables in ``mask``."""
        shift = shift.masked_fill(~mask, HUGE)
        if not (self.explicit and weights.shape[-1]):
            normals = _row_squares(self._B.vjp, weights.sqrt()) if weights.shape[-1] else 0
            return (mask / (self._floor(shift) + normals)).mul
        inverse, _ = self._preconditioner(shift, weights.reciprocal().clamp(max=HUGE), False)
        none = torch.zeros_like(weights)
        return lambda r: inverse(torch.cat([r, none], -1))[..., : r.shape[-1]] * mask


def forms_rows(x: Tensor, m: int) -> bool:
    """Return whether J is formed, for m constraints on variables like ``x``."""
    few = m <= EXPLICIT_ROWS or m * m * max(x.numel(), m) <= EXPLICIT_OPERATIONS
    return few and m * x.numel() <= EXPLICIT_ENTRIES


def _row_squares(apply: Operator, weights: Tensor) -> Tensor:
    """Estimate the squared norms of the rows of ``apply`` with its columns weighted."""
    generator = torch.Generator(weights.device).manual_seed(0)
    shape = (ROW_PROBES, weights.shape[-1])
    # Signs alone would often cancel exactly in a row of differences.
    noise = torch.randn(shape, generator=generator, dtype=weights.dtype, device=weights.device)
    noise = noise / noise.square().mean(0).sqrt()
    return torch.stack([apply(weights * v) for v in noise]).square().mean(0)


def _constrained_cg(
    apply: Operator,
    precondition: Operator,
    back: Operator,
    rhs: Tensor,
    dual: Tensor,
    rtol: rw.Number,
    limit: int,
) -> tuple[Tensor, rw.Flag]:
    """Run conjugate gradients within the constraints' rows, which ``precondition`` keeps exactly.

    The iteration cannot see the multipliers of rows with no ``dual``. Their part is taken out of
    each residual (Gould, Hribar and Nocedal, 2001), and they are found at the end.
    """
    m, eps = dual.shape[-1], torch.finfo(rhs.dtype).eps
    if not m:
        found = conjugate_gradients(apply, rhs, rtol, limit, precondition)
        return found.x, rw.no(found.indefinite)
    top = torch.arange(rhs.shape[-1], device=rhs.device) < rhs.shape[-1] - m
    tight = dual < eps**0.7

    def visible(r: Tensor) -> Tensor:
        r = r * top
        rest = r - torch.constant_pad_nd(back(precondition(r)[..., -m:] * tight), (0, m))
        return rest * (rw.largest(rest) > 10 * eps * rw.largest(r))

    step = precondition(rhs * ~top)
    found = conjugate_gradients(
        lambda v: visible(apply(v)), visible(rhs - apply(step)), rtol, limit, precondition
    )
    step = step + found.x
    return step + precondition((rhs - apply(step)) * top), rw.no(found.indefinite)
