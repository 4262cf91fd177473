"""Gradients of a solution, by the implicit function theorem on its active constraints."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.linear.jacobian import tracked
from torch_olf.linear.kkt.system import HUGE, KKTSystem
from torch_olf.problems.context import without_autocast
from torch_olf.problems.outputs import graph_leaves
from torch_olf.problems.problem import Problem
from torch_olf.problems.products import full_products
from torch_olf.problems.structure import tensors_in
from torch_olf.results import Status
from torch_olf.solver.context import Context
from torch_olf.solver.iterate import Iterate
from torch_olf.solver.newton import Diagonals
from torch_olf.solver.state import State


class _Nothing(torch.autograd.Function):
    """Zeros shaped like the first tensor, whose backward pass is ``backward``."""

    @staticmethod
    def forward(ctx: Any, backward: Callable[[Tensor], list[Tensor]], *inputs: Tensor) -> Tensor:
        ctx.pass_back = backward
        return torch.zeros_like(inputs[0])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A solution has first derivatives only, so create_graph=True cannot pass through "
                "solve. Take differences of its gradients instead."
            )
        with without_autocast(gradient.device), full_products(gradient):
            return (None, *ctx.pass_back(gradient))


def with_gradients(
    problem: Problem, context: Context, state: State, z: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the state and the costs with their graph. Rows that failed pass back zero."""
    solved = state.status == Status.CONVERGED
    # Copies keep the data as it is now, whatever an optimizer does to it before backward().
    with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
        if rw.every(solved):
            return _attach(problem, context, state, z)
        values = problem.evaluate(z[..., : problem.size])
        costs = values.costs.detach()
        if not rw.some(solved):
            sources = [values.costs, values.constraints, problem.bounds.lower, problem.bounds.upper]
            inputs = [leaf for source in sources for leaf in graph_leaves(source)]
            inputs += [tensor for tensor in tensors_in(problem.args) if tensor.requires_grad]
            return _inert(z, inputs), _inert(costs, inputs)
        # The failed rows stay out of the graph: their NaNs would reach the tensors that rows share.
        rows = solved[:, 0].nonzero()[:, 0]
        part = _attach(problem.select(rows), context.select(rows), state.take(rows), z[rows])
    return z.index_copy(0, rows, part[0]), costs.index_copy(0, rows, part[1])


def _inert(value: Tensor, inputs: list[Tensor]) -> Tensor:
    tensors = [tracked(value), *inputs]
    return value + _Nothing.apply(lambda _: [torch.zeros_like(t) for t in tensors], *tensors)


def _attach(problem: Problem, context: Context, state: State, z: Tensor) -> tuple[Tensor, Tensor]:
    """Add to z the Newton step that a change of the data would cause, which is zero in value."""
    bounds, n = problem.bounds, problem.size
    iterate = Iterate(context.problem, state.scale, state.x, state.w).differentiate(twice=True)
    known = context.known_system(state.scale)
    system = known if known and iterate.agrees_with(known) else iterate.linearise(context.backend)
    binding = iterate.binding()
    active, held = problem.separate(binding)
    y, of_bounds = problem.separate(z[..., n:])
    x = tracked(z[..., :n])
    if bounds.size:
        at_lower, at_upper = bounds.split(held * torch.where(of_bounds < 0, -1, 1).to(x.dtype))
        limit = torch.where(at_lower > 0, bounds.lower, torch.where(at_upper > 0, bounds.upper, 0))
        x = x + (limit - limit.detach())
    values = problem.evaluate(x)
    gradient = problem.lagrangian_gradient(values, y, create_graph=True)
    residual = [gradient * state.cost_scale, values.constraints * state.constraint_scale * active]
    diagonals = Diagonals(
        context.problem, ~binding * x.new_full((), HUGE), (state.x, state.w), binding
    )
    step = _Nothing.apply(_adjoint(system, diagonals), torch.cat(residual, -1))
    x, y = x + step[..., :n], y + step[..., n:] * state.constraint_scale / state.cost_scale * active
    values = problem.evaluate(x)
    if bounds.size:
        gradient = problem.lagrangian_gradient(values, y, create_graph=True)
        needed = -bounds.sign * gradient.index_select(-1, bounds.index) * held
        of_bounds = of_bounds + (needed - needed.detach())
    return torch.cat([x, problem.interleave(y, of_bounds)], -1), values.costs


def _adjoint(system: KKTSystem, diagonals: Diagonals) -> Callable[[Tensor], list[Tensor]]:
    """Return the map from the gradient in (x, y) to that in the residual: -K⁻ᵀ."""
    eps = diagonals.problem.precision
    free = diagonals.primal < HUGE

    def backward(gradient: Tensor) -> list[Tensor]:
        a, b = gradient.split([free.shape[-1], diagonals.dual.shape[-1]], -1)
        solve = system.transposed_solve(diagonals.primal, diagonals.dual)
        dx, dy, regular = solve(a * free, b, eps**0.7)
        if not rw.every(regular):
            # The solution is not isolated. A small shift picks the change of least norm.
            shift = rw.where(regular, 0.0, eps**0.5 * (1 + system.size))
            solve = system.transposed_solve(diagonals.primal + shift, diagonals.dual)
            dx, dy, _ = solve(a * free, b, eps**0.7)
        if b.shape[-1]:  # One refinement removes the term that guards against dependent rows.
            leak = torch.where(diagonals.dual < HUGE, diagonals.dual * dy, 0)
            ex, ey, _ = solve(torch.zeros_like(a), -leak, eps**0.2)
            dx, dy = dx + ex, dy + ey
        return [-torch.cat([dx * free, dy], -1)]

    return backward
