"""A problem under a feedback: V, its gradient, and the direction of motion."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.devices import wide
from torch_olf.feedback import check_feedback
from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import (
    DENSE_ENTRIES,
    Jacobian,
    probe,
    pull_back,
    require_dense,
    tracked,
)
from torch_olf.linear.krylov import conjugate_gradients, gmres
from torch_olf.problems import Problem, check_problem
from torch_olf.problems.context import differentiating, without_autocast
from torch_olf.problems.mapping import RowMap
from torch_olf.problems.outputs import as_cost, require_graph

#: Up to this size of the state, factorising is cheaper than iterating on products.
DENSE_SIZE = 600
#: The matrices of that size which a step keeps at once, for each row of a batch.
DENSE_COPIES = 8
#: The products that one matrix-free solve may use.
KRYLOV_LIMIT = 2000
#: A solve that leaves more than this share of its residual has failed.
UNSOLVED = 0.5


def norm(x: Tensor) -> Tensor:
    """Return the norm over the last dimension, in the highest precision."""
    return torch.linalg.vector_norm(wide(x), dim=-1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner product over the last dimension, in the highest precision."""
    return (wide(a) * b).sum(-1)


class Dynamics:
    """What ``VectorField`` and ``integrate`` share. States may have any leading dimensions."""

    def __init__(self, problem: Problem, feedback: Any, linear_solver: str = "auto") -> None:
        check_problem(problem)
        square = problem.kkt != "exact" or not problem.inequality_count
        self.feedback = check_feedback(feedback, constrained=problem.constrained, square=square)
        self.problem = problem
        #: Whether ∇S is known to be symmetric.
        self.symmetric = problem.symmetric and not problem.inequality_count
        size, rows = problem.state_size, problem.x0.shape[:-1].numel()
        entries = DENSE_COPIES * rows * size * size
        self.dense = size <= DENSE_SIZE and entries <= DENSE_ENTRIES and linear_solver != "krylov"
        if linear_solver == "dense":
            require_dense(entries)
            self.dense = True
        self.custom: CustomLyapunov | None = None
        if feedback.lyapunov is not None:
            self.custom = CustomLyapunov(feedback.lyapunov, problem)

    @property
    def vectorised(self) -> bool:
        """Whether many points cost about as much as one."""
        return self.problem.vectorised if self.custom is None else self.custom.vectorised

    def check_start(self, z: Tensor) -> None:
        """Raise unless a single problem's flow is defined at ``z``."""
        if not self.problem.batched:
            self.problem.require_finite(z[: self.problem.size])


class Evaluation:
    """S and V at states ``z`` that require grad, and what a feedback may ask there.

    Args:
        graph: Whether the answers must be differentiable.
        scale: About 1 / |S|. By default it is taken from V.
    """

    S: Tensor

    def __init__(
        self, dynamics: Dynamics, z: Tensor, graph: bool = False, scale: Tensor | None = None
    ) -> None:
        self._dynamics, self.z, self._graph, self._scale = dynamics, z, graph, scale
        if dynamics.custom is None:
            self.S = dynamics.problem.assemble(z)
            self.V = 0.5 * wide(self.S).square().sum(-1)
        else:  # The user's own V does without S.
            self.V = wide(dynamics.custom(z))

    @property
    def scale(self) -> Tensor:
        if self._scale is None:
            self._scale = torch.where(self.V > 0, self.V, 1.0).detach().rsqrt()
        return self._scale

    def scaled_residual(self) -> Tensor:
        return self.S * self.scale.to(self.S.dtype).unsqueeze(-1)

    def scaled_gradient(self, graph: bool = True) -> Tensor:
        graph = graph and self._graph
        if self._dynamics.custom is not None:
            return pull_back([self.V], [self.z], [self.scale.expand_as(self.V)], graph)[0]
        # The factor comes first, since ∇SᵀS itself can overflow.
        return pull_back([self.S], [self.z], [self.scaled_residual()], graph)[0]

    def solve(self, b: Tensor) -> Tensor:
        jacobian = Jacobian(self.S, self.z, symmetric=self._dynamics.symmetric)
        return newton_direction(jacobian, b, self._dynamics.dense, self._graph)


class CustomLyapunov:
    """The user's OLF as a function of many states.

    It is written for one state. For a batched problem it may instead take the whole batch's
    state and return one value per row, as one built on ``problem.stationarity`` must.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], problem: Problem) -> None:
        self.function, self._map = function, RowMap()
        with differentiating(problem.x0.device):
            z = tracked(problem.z0)
            self._whole = problem.batched and not self._takes_one(z[0])
            self._shape = z.shape if self._whole else z.shape[-1:]
            self._broadcasts = False
            V = self(z)
            require_graph(V, z, "lyapunov")
            if (V < 0).any():
                raise ValueError(
                    f"lyapunov is {V.min().item():g} at the start. It must be non-negative, and "
                    "zero exactly at the solutions: subtract the optimal value from an objective."
                )
            self._broadcasts = self._takes_many(z)

    @property
    def vectorised(self) -> bool:
        """Whether many states are evaluated without a loop."""
        return self._broadcasts or self._map.vectorised

    def __call__(self, z: Tensor) -> Tensor:
        if self._broadcasts and z.ndim > len(self._shape):
            return self.function(z)
        (V,) = self._map(self._one, [z.flatten(-len(self._shape))], [])
        return V if self._whole else V.squeeze(-1)

    def _one(self, flat: Tensor) -> tuple[Tensor]:
        if not self._whole:
            return (as_cost(self.function(flat), "lyapunov"),)
        V = self.function(flat.view(self._shape))
        if not isinstance(V, Tensor) or V.shape != self._shape[:1]:
            raise ValueError(
                "lyapunov must return one number for one row's state, or a tensor of shape "
                f"{tuple(self._shape[:1])} for the whole batch's state."
            )
        return (V,)

    def _takes_one(self, z: Tensor) -> bool:
        try:
            return self.function(z).numel() == 1
        except Exception:  # A fault of the callable's own recurs on the whole batch.
            return False

    def _takes_many(self, z: Tensor) -> bool:
        """Return whether the function itself handles leading dimensions, if vmap cannot."""
        points = torch.stack([z, z * 1.01 + 0.01 * probe(z).abs(), z * 0.99])
        expected = self(points)
        if self._map.vectorised:
            return False
        try:
            found = self.function(points)
        except Exception:  # It was not asked to.
            return False
        return found.shape == expected.shape and torch.allclose(found, expected, 1e-4, 0.0)


def newton_direction(jacobian: Jacobian, b: Tensor, dense: bool, graph: bool) -> Tensor:
    """Return ∇S⁻¹b, and 0 where ∇S is singular."""
    if not dense:
        x = _solve(jacobian, b.detach())
        if graph and (residual := b - jacobian.jvp(x, create_graph=True)).requires_grad:
            # x changes by ∇S⁻¹ times the change of its residual.
            change = residual - residual.detach()
            change.register_hook(lambda gradient: _solve(jacobian.transposed(), gradient))
            return x + change
        return x
    matrix = jacobian.dense(create_graph=graph)
    x, singular = torch.linalg.solve_ex(matrix, b)
    singular = singular.unsqueeze(-1) > 0
    if graph and singular.any():  # Its gradient would be NaN.
        unit = torch.eye(b.shape[-1], dtype=b.dtype, device=b.device)
        x = torch.linalg.solve_ex(torch.where(singular.unsqueeze(-1), unit, matrix), b).result
    return x.masked_fill(singular, 0.0)


def krylov_limit(b: Tensor) -> int:
    """Return the products that a solve may use. Rounding delays its end beyond n of them."""
    return min(4 * b.shape[-1], KRYLOV_LIMIT)


def solve_by_products(jacobian: Jacobian, b: Tensor, rtol: float) -> Tensor:
    """Return J⁻¹b, and NaN in the rows where the solve got nowhere."""
    found = None
    if jacobian.symmetric:
        found = conjugate_gradients(jacobian.jvp, b, rtol, krylov_limit(b))
    if found is None or rw.some(found.indefinite):
        x = gmres(jacobian.jvp, b, rtol, krylov_limit(b))[0]
    else:
        x = found.x
    failed = norm(jacobian.jvp(x) - b) > UNSOLVED * norm(b)
    return x.masked_fill(failed.unsqueeze(-1), torch.nan)


def _solve(jacobian: Jacobian, b: Tensor) -> Tensor:
    with without_autocast(b.device):  # A backward pass runs under the caller's settings.
        return solve_by_products(jacobian, b, torch.finfo(b.dtype).eps ** 0.75).nan_to_num(0.0)
