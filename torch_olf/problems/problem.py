"""A problem as a function of its flat state z = (x, λ, μ): the stationarity vector S(z)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_olf.linear.jacobian import probe, pull_back, tracked
from torch_olf.problems.context import differentiating, without_autocast
from torch_olf.problems.model import Model
from torch_olf.problems.smoothing import fischer_burmeister, positive_part
from torch_olf.problems.structure import Layout, tensors_in
from torch_olf.results import Multipliers, Result

#: The paper's smoothing. Below float64 it must stay above the rounding of a constraint.
EPS_FLOAT64, EPS_FLOAT32 = 1e-6, 1e-5
#: An objective this much flatter than the constraints is no longer of unit scale.
SMALL_SCALE = 1e-2


@dataclass(frozen=True, eq=False)
class Point:
    """A flat state in the user's structures."""

    x: Any
    y: Any
    multipliers: Multipliers


class Problem(Model):
    """What must vanish: a model with multipliers. ``model`` holds the arguments of ``Model``.

    The state is x, then λ (``ineq``, lower bounds, upper bounds), then μ (variables whose bounds
    meet, ``eq``). States have shape ``(..., state_size)``, as points do in ``Model``.
    """

    #: Whether the user gives bounds, and gets their multipliers, per player.
    _plural = False

    def __init__(self, *model: Any, kkt: str, eps: float | None) -> None:
        if kkt not in ("smoothed", "exact"):
            raise ValueError(f'kkt is {kkt!r}. It must be "smoothed" or "exact".')
        if eps is not None and not 0 < eps < math.inf:
            raise ValueError(
                f"eps is {eps!r}. It must be positive and finite, or None. For no smoothing, pass "
                'kkt="exact".'
            )
        super().__init__(*model)
        self.kkt = kkt
        self._eps = None if eps is None else torch.full_like(self.x0[..., :1], eps)

    @property
    def state_size(self) -> int:
        """The length of z."""
        return self.size + self.constraint_count + self.bounds.size

    @property
    def inequality_count(self) -> int:
        """The length of λ."""
        return self.ineq.size + self.bounds.inequalities

    @property
    def z0(self) -> Tensor:
        """The flat state at the start, with λ = 1 and μ = 0."""
        return self._with_fresh_multipliers(self.x0)

    def _with_fresh_multipliers(self, x: Tensor) -> Tensor:
        multipliers = x.new_zeros(*x.shape[:-1], self.state_size - self.size)
        multipliers[..., : self.inequality_count] = 1
        return torch.cat([x, multipliers], -1)

    def separate(self, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Split entries in the order of (λ, μ) into those of the callables and of the bounds."""
        if not self.bounds.size:
            return entries, entries.new_empty((*entries.shape[:-1], 0))
        if not self.constraint_count:
            return entries.new_empty((*entries.shape[:-1], 0)), entries
        sizes = [self.ineq.size, self.bounds.size, self.eq.size]
        ineq, bounds, eq = entries.split_with_sizes(sizes, -1)
        return chain(ineq, eq), bounds

    def interleave(self, general: Tensor, of_bounds: Tensor) -> Tensor:
        """Invert :meth:`separate`."""
        if not (self.eq.size and self.bounds.size):
            return chain(general, of_bounds)
        if not self.ineq.size:
            return chain(of_bounds, general)
        ineq, eq = general.split_with_sizes([self.ineq.size, self.eq.size], -1)
        return chain(ineq, of_bounds, eq)

    def check_state(self, z: Tensor, name: str = "z") -> None:
        """Raise unless ``z`` has the shape of a state."""
        shape = (*self.x0.shape[:-1], self.state_size)
        if not isinstance(z, Tensor) or z.shape[-len(shape) :] != shape:
            got = f"has shape {tuple(z.shape)}" if isinstance(z, Tensor) else "is not a tensor"
            raise ValueError(
                f"{name} {got}. A state of this problem has shape {shape}: the variables, then "
                "the multipliers. Build one with problem.pack(x)."
            )

    def state_of(self, source: object, name: str) -> Tensor:
        """Return a result, or a flat state, as a state of this problem with no graph."""
        if isinstance(source, Result):
            try:
                source = self.pack(source.x, source.y, source.multipliers)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} belongs to another problem: {error}") from error
        if not isinstance(source, Tensor):
            raise TypeError(
                f"{name} is a {type(source).__name__}. It needs a result or a flat state."
            )
        self.check_state(source, name)
        if source.ndim > self.x0.ndim:
            raise ValueError(
                f"{name} holds {len(source)} states. Pass one, such as the last. For several "
                "starts, build the problem with batched=True."
            )
        return source.detach().to(self.x0).clone()

    def unpack(self, z: Tensor) -> Point:
        """Return the variables and multipliers in ``z``, in the user's structures."""
        self.check_state(z)
        x, entries = z.split_with_sizes([self.size, self.state_size - self.size], -1)
        general, of_bounds = self.separate(entries)
        ineq, eq = general.split([self.ineq.size, self.eq.size], -1)
        lower = upper = None
        if any(pair is not None for pair in self._limits.values()):
            sides = (
                self.layout.unflatten(side, cast=False) for side in self.bounds.split(of_bounds)
            )
            lower, upper = map(self._per_player, sides)
        multipliers = Multipliers(self.ineq.unflatten(ineq), self.eq.unflatten(eq), lower, upper)
        return Point(*self._name(self.layout.unflatten(x)), multipliers)

    def pack(self, x: Any, y: Any = None, multipliers: Multipliers | None = None) -> Tensor:
        """Invert :meth:`unpack`. Multipliers that are left out are as in ``z0``."""
        variables = self._unname(x, y)
        like = self.x0.expand(*self._leading(variables), -1)
        flat = self.layout.flatten(variables, "the variables", like)
        if multipliers is None:
            return self._with_fresh_multipliers(flat)

        def part(name: str, layout: Layout, fill: float) -> Tensor:
            return layout.flatten(
                getattr(multipliers, name, None), f"multipliers.{name}", like, fill
            )

        general = chain(part("ineq", self.ineq.layout, 1.0), part("eq", self.eq.layout, 0.0))
        sides = self.layout if self._plural else self.players[0]
        of_bounds = self.bounds.join(part("lower", sides, 1.0), part("upper", sides, 1.0))
        return torch.cat([flat, self.interleave(general, of_bounds)], -1)

    def _leading(self, variables: list[Any]) -> torch.Size:
        """Return the leading dimensions of variables that hold many points, as a path's do."""
        first = next(iter(tensors_in(variables)), None)
        if first is None or (extra := first.ndim - len(self.layout.shapes[0])) < self.x0.ndim:
            return self.x0.shape[:-1]
        return first.shape[:extra]

    def _per_player(self, players: list[Any]) -> Any:
        return tuple(players) if self._plural else players[0]

    def _name(self, variables: list[Any]) -> tuple[Any, Any]:
        """Return the players' variables as a result's ``x`` and ``y``."""
        return self._per_player(variables), None

    def _unname(self, x: Any, y: Any) -> list[Any]:
        if y is not None:
            raise ValueError("y is for a Minimax problem. Pass multipliers by keyword.")
        return list(x) if self._plural else [x]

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
            point = z if differentiable and z.requires_grad else tracked(z)
            S = self.assemble(point, differentiable)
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

    def force_signs(self) -> Tensor | None:
        """Return the factor (..., variables, multipliers) of each ∇c in ∇ₓL, unless all are 1."""
        if self.follows is None and not self.owned:
            return None
        player = self.player_of.unsqueeze(-1)
        if self.follows is None:
            signs = self.binds(player).to(self.x0.dtype)
        else:
            signs = 1 - 2 * (self.follows.unsqueeze(-2) & (player == 0)).to(self.x0.dtype)
        return self.interleave(signs, signs.new_ones(*signs.shape[:-1], self.bounds.size))

    def objective_of(self, costs: Tensor) -> Any:
        """Return ``Values.costs`` as a result's ``objective``."""
        return costs[..., 0]

    def __repr__(self) -> str:
        facts = [f"variables={self.size}"]
        if self._plural:
            facts.insert(0, f"players={len(self.players)}")
        if self.follows is not None:
            facts.append("leader=True")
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


def chain(*pieces: Tensor) -> Tensor:
    """Concatenate on the last dimension, with no graph node for empty pieces."""
    present = [piece for piece in pieces if piece.shape[-1]] or [pieces[0]]
    return present[0] if len(present) == 1 else torch.cat(present, -1)


def check_problem(problem: object) -> None:
    """Raise unless ``problem`` is a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is {problem!r}. It needs an olf.Minimize, olf.LeastSquares, olf.Minimax, "
            "olf.Game or olf.VariationalInequality, such as olf.Minimize(objective, x0)."
        )
