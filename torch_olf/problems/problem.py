"""The KKT assembly: the stationarity vector S, and V = ½|S|²."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_olf.linear.jacobian import probe, pull_back, tracked
from torch_olf.problems.context import differentiating, without_autocast
from torch_olf.problems.smoothing import fischer_burmeister, positive_part
from torch_olf.problems.states import StateSpace, chain

#: The paper's smoothing. Below float64 it must stay above the rounding of a constraint.
EPS_FLOAT64, EPS_FLOAT32 = 1e-6, 1e-5
#: An objective this much flatter than the constraints is no longer of unit scale.
SMALL_SCALE = 1e-2


class Problem(StateSpace):
    """What must vanish."""

    def __init__(
        self,
        starts: dict[str, Any],
        limits: dict[str, Any],
        ineq: Callable[..., Any] | None,
        eq: Callable[..., Any] | None,
        args: Sequence[Any],
        batched: bool,
        kkt: str,
        eps: float | None,
    ) -> None:
        if kkt not in ("smoothed", "exact"):
            raise ValueError(f'kkt is {kkt!r}. It must be "smoothed" or "exact".')
        if eps is not None and not 0 < eps < math.inf:
            raise ValueError(
                f"eps is {eps!r}. It must be positive and finite, or None. For no smoothing, pass "
                'kkt="exact".'
            )
        super().__init__(starts, limits, ineq, eq, args, batched)
        self.kkt = kkt
        self._eps = None if eps is None else torch.full_like(self.x0[..., :1], eps)

    @property
    def eps(self) -> Tensor:
        """The smoothing, with shape ``(1,)`` or ``(batch, 1)``."""
        if self._eps is None:
            with differentiating(self.x0.device):
                self._eps = self._adapted_eps()
        return self._eps

    def _adapted_eps(self) -> Tensor:
        """Return a smoothing whose pull on x, about eps·∇g/2, is small beside the objective's."""
        base = EPS_FLOAT64 if self.x0.dtype == torch.float64 else EPS_FLOAT32
        force, pull = self.slopes(self.x0)
        ratio = force / pull.clamp(min=float(self.bounds.size > 0))
        ratio = torch.where((ratio > 0) & (ratio < SMALL_SCALE), ratio, 1.0)
        return (base * ratio).clamp(min=math.sqrt(torch.finfo(ratio.dtype).tiny))

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the largest entry of F or of its change over a unit move, and that of ∇g."""
        values = self.evaluate(x := tracked(x))
        c, g = values.constraints, values.constraints[..., : self.ineq.size]
        F = self.lagrangian_gradient(values, torch.zeros_like(c), create_graph=True)
        (bend,) = pull_back([F], [x], [probe(x)], False)
        (pull,) = pull_back([g], [x], [probe(g)], False)
        return torch.fmax(F.detach().abs(), bend.abs()).amax(-1, True), pull.abs().amax(-1, True)

    def select(self, rows: Tensor) -> Any:
        """Return the batched problem that holds the given rows only."""
        part = super().select(rows)
        part._eps = None if self._eps is None else self._eps[rows]
        return part

    def stationarity(self, z: Tensor) -> Tensor:
        """Return S(z), differentiable in ``z`` and in the tensors that the callables use."""
        self.check_state(z)
        differentiable = torch.is_grad_enabled() and (z.requires_grad or self._uses_parameters(z))
        with differentiating(z.device):
            S = self.assemble(
                z if differentiable and z.requires_grad else tracked(z), differentiable
            )
        return S if differentiable else S.detach()

    def lyapunov(self, z: Tensor) -> Tensor:
        """Return V(z) = ½|S(z)|²."""
        return 0.5 * self.stationarity(z).square().sum(-1)

    def _uses_parameters(self, z: Tensor) -> bool:
        with without_autocast(z.device):
            values = self.evaluate(z[..., : self.size])
        return any(t.requires_grad for t in (values.costs, values.constraints, self.bounds.offset))

    def assemble(self, z: Tensor, create_graph: bool = True) -> Tensor:
        """Return S(z) with no checks. Grad must be enabled, and ``z`` must require it."""
        if not self.constrained:
            values = self.evaluate(z.view_as(z))
            return self.lagrangian_gradient(values, values.constraints, create_graph=create_graph)
        count = self.inequality_count
        x, lam, mu = z.split_with_sizes([self.size, count, self.state_size - self.size - count], -1)
        smooth = self.kkt == "smoothed" and count > 0
        weights = positive_part(lam, self.eps) if smooth else lam
        gradient, c, _ = self.conditions(x, chain(weights, mu), create_graph)
        if not count:
            return torch.cat([gradient, c], -1)
        g, h = c.split_with_sizes([count, mu.shape[-1]], -1) if mu.numel() else (c, mu)
        if smooth:
            return chain(gradient, fischer_burmeister(lam, -g, self.eps), h)
        return chain(gradient, (lam * g).sum(-1, keepdim=True), g.relu(), (-lam).relu(), h)

    def conditions(
        self, x: Tensor, multipliers: Tensor, create_graph: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ∇ₓL, the constraints in the order of (λ, μ), and the costs, with bounds."""
        values = self.evaluate(x)
        y, of_bounds = self.separate(multipliers)
        gradient = self.lagrangian_gradient(values, y, create_graph=create_graph)
        if not self.bounds.size:
            return gradient, values.constraints, values.costs
        c = self.interleave(values.constraints, self.bounds.values(x))
        return self.bounds.add_forces(gradient, of_bounds), c, values.costs

    def objective_of(self, costs: Tensor) -> Any:
        """Return ``Values.costs`` as a result's ``objective``."""
        return costs[..., 0]

    def __repr__(self) -> str:
        facts = [f"variables={self.size}"]
        if self._plural:
            facts.insert(0, f"players={len(self.players)}")
        for kind in (self.ineq, self.eq):
            if kind.size:
                named = dict(zip(kind.names or (), kind.layout.sizes, strict=False))
                facts.append(f"{kind.kind}={named or kind.size}")
        if self.bounds.size:
            facts.append(f"bounds={self.bounds.size}")
        if self.batched:
            facts.append(f"batch={len(self.x0)}")
        if self.kkt == "exact":
            facts.append("kkt='exact'")
        return f"{type(self).__name__}({', '.join(facts)}, {self.x0.dtype}, {self.x0.device})"


def check_problem(problem: object) -> None:
    """Raise unless ``problem`` is a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is {problem!r}. It needs an olf.Minimize, olf.Minimax, olf.Game or "
            "olf.VariationalInequality, such as olf.Minimize(objective, x0)."
        )
