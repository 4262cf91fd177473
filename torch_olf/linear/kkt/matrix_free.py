"""The KKT system from products alone."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import Jacobian, LinearMap, probe
from torch_olf.linear.kkt.system import HUGE, Players, Recorded, Scale, Solve, stiffness
from torch_olf.linear.krylov import Operator, Solution, conjugate_gradients, gmres

#: Up to this many constraints, and entries, J is formed and enters the preconditioner exactly.
EXPLICIT_ROWS, EXPLICIT_ENTRIES = 128, 2**23
#: Up to this many players are probed one by one, so that no other block hides their own.
PROBED_PLAYERS = 4
#: Random probes for the norms of J's rows, where J is not formed.
ROW_PROBES = 4
#: The most products in one solve, and in one player's search for negative curvature.
SOLVE_LIMIT, SEARCH_LIMIT = 2000, 100


@dataclass
class Effort:
    """What the systems of one run share: a count of their work, and what they learned of H.

    Attributes:
        products: Hessian-vector products so far.
        hardest: The most that one solve cost, in products.
        rows: A running estimate of the norms of H's rows.
    """

    products: int = 0
    hardest: int = 0
    rows: Tensor | None = None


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
        self._H, self._J, self._B = blocks
        self._everyone = torch.ones_like(x, dtype=torch.bool)
        self.explicit = m <= EXPLICIT_ROWS and m * x.numel() <= EXPLICIT_ENTRIES
        if self.explicit:
            self.J = self._J.dense()
            self.B = self._B.dense() if players.owners else self.J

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

    def _hessian(self, v: Tensor, transposed: bool = False) -> Tensor:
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
        return rw.constant(True, shift), self._solver(shift, dual, False)

    def transposed_solve(self, shift: Tensor, dual: Tensor) -> Solve:
        return self._solver(shift, dual, True)

    def _solver(self, shift: Tensor, dual: Tensor, transposed: bool) -> Solve:
        sizes = [shift.shape[-1], dual.shape[-1]]
        along, back = self._normals(transposed)
        precondition, scale = self._preconditioner(shift, dual, transposed)

        def apply(v: Tensor) -> Tensor:
            dx, dy = v.split(sizes, -1)
            top = torch.addcmul(self._hessian(dx, transposed), shift, dx)
            return torch.cat([top + back(dy), along(dx) - dual * dy], -1) if sizes[1] else top

        def solve(a: Tensor, b: Tensor, rtol: rw.Number) -> tuple[Tensor, Tensor, rw.Flag]:
            before, rhs = self.effort.products, torch.cat([a, b], -1)
            if self.players.symmetric and self.explicit:
                step, right = _constrained_cg(apply, precondition, back, rhs, dual, rtol)
            else:
                step, _ = gmres(
                    lambda v: scale * apply(v),
                    scale * rhs,
                    rtol,
                    SOLVE_LIMIT,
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
        if 0 < self.players.number <= PROBED_PLAYERS:
            weights = rw.minimum(dual.reciprocal(), stiffness(dx) * rw.maximum(self.size, 1.0))
            for mask in self._masks():
                v = dx * (mask & (shift < HUGE))
                right = right & (rw.dot(v, self._own_curvature(v, shift, weights)) >= 0)
        return right

    def flat_directions(
        self, free: Tensor, active: Tensor, margin: rw.Number, hint: Tensor
    ) -> list[Tensor]:
        eps = torch.finfo(hint.dtype).eps
        big = stiffness(hint) ** 0.5 * rw.maximum(self.size, margin)
        weights = torch.where(active, big / self.row_sizes.square().clamp(min=eps), 0)
        directions = []
        for own in self._masks():
            # A direction that is merely flat may be met first, and hide a negative one.
            for least in (margin, margin * eps**0.5):
                found = self._search(own & free, weights, least, hint)
                if not rw.some(found.indefinite):
                    break
                directions.append(found.direction)
        return directions or [hint]

    def _search(self, mask: Tensor, weights: Tensor, least: rw.Number, hint: Tensor) -> Solution:
        """Look for curvature under ``least`` among the variables in ``mask``.

        Conjugate gradients cannot shrink the part of a random right-hand side that lies along such
        a direction without meeting it. That part is about n^-½ of the whole.
        """
        shift = torch.zeros_like(hint) - least
        return conjugate_gradients(
            lambda v: self._own_curvature(v, shift, weights) * mask,
            hint * mask * self._floor(torch.zeros_like(hint)).sqrt(),
            0.1 * rw.maximum(rw.total(mask), 1) ** -0.5,
            SEARCH_LIMIT,
            self._penalised_inverse(mask, weights),
        )

    def _penalised_inverse(self, mask: Tensor, weights: Tensor) -> Operator:
        """Return a preconditioner for ``_own_curvature`` on the variables in ``mask``."""
        shift = torch.zeros_like(self._x).masked_fill(~mask, HUGE)
        if not (self.explicit and weights.shape[-1]):
            normals = _row_squares(self._B.vjp, weights.sqrt()) if weights.shape[-1] else 0
            return (mask / (self._floor(shift) + normals)).mul
        inverse, _ = self._preconditioner(shift, weights.reciprocal().clamp(max=HUGE), False)
        none = torch.zeros_like(weights)
        return lambda r: inverse(torch.cat([r, none], -1))[..., : r.shape[-1]] * mask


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
) -> tuple[Tensor, rw.Flag]:
    """Run conjugate gradients within the constraints' rows, which ``precondition`` keeps exactly.

    The iteration cannot see the multipliers of rows with no ``dual``. Their part is taken out of
    each residual (Gould, Hribar and Nocedal, 2001), and they are found at the end.
    """
    m, eps = dual.shape[-1], torch.finfo(rhs.dtype).eps
    if not m:
        found = conjugate_gradients(apply, rhs, rtol, SOLVE_LIMIT, precondition)
        return found.x, rw.no(found.indefinite)
    top = torch.arange(rhs.shape[-1], device=rhs.device) < rhs.shape[-1] - m
    tight = dual < eps**0.7

    def visible(r: Tensor) -> Tensor:
        r = r * top
        rest = r - torch.constant_pad_nd(back(precondition(r)[..., -m:] * tight), (0, m))
        return rest * (rw.largest(rest) > 10 * eps * rw.largest(r))

    step = precondition(rhs * ~top)
    found = conjugate_gradients(
        lambda v: visible(apply(v)), visible(rhs - apply(step)), rtol, SOLVE_LIMIT, precondition
    )
    step = step + found.x
    return step + precondition((rhs - apply(step)) * top), rw.no(found.indefinite)
