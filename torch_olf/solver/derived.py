"""Minimisations derived from a problem: its least violation, and a player's best response."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.problems.classes import Minimize
from torch_olf.problems.problem import Problem


class _Derived(Minimize):
    refuses_bad_start = False


def least_violation(problem: Problem, x: Tensor, weights: Tensor, margin: float = 0.0) -> Minimize:
    """Return the problem of minimising ½|weights · violation|² within the bounds, from ``x``.

    A weighted inequality counts as violated until it has ``margin`` to spare.
    """
    count = problem.ineq.size

    def violation(x: Tensor, weights: Tensor, *data: Tensor) -> Tensor:
        c = problem.constraints_of_row(x, data) * weights
        return 0.5 * ((c[:count] + margin).relu().square().sum() + c[count:].square().sum())

    return _derived(problem, violation, x, (weights,), slice(None))


def best_response(problem: Problem, x: Tensor, player: int) -> Minimize:
    """Return one player's own problem, with the others fixed at ``x``.

    Each constraint may stay as violated as it is at ``x``, so that staying put is feasible.
    """
    span, count = problem.spans[player], problem.ineq.size
    with torch.no_grad():
        allowed = problem.evaluate(x).constraints.clone()
    allowed[..., :count].clamp_(min=0)
    # A follower's entries may differ from row to row. The others' do not move with its variables.
    binds = torch.atleast_2d(problem.binds(torch.tensor([player], device=x.device)))
    binding = binds.any(0).nonzero()[:, 0]

    def moved(own: Tensor, x: Tensor) -> Tensor:
        return torch.cat([x[: span.start], own, x[span.stop :]])

    def cost(own: Tensor, x: Tensor, allowed: Tensor, *data: Tensor) -> Tensor:
        costs = problem.costs_of_row(moved(own, x), data)
        return costs[player] if problem.sign is None else (1 - 2 * player) * costs[0]

    def constraints(entries: Tensor) -> Callable[..., Tensor] | None:
        def values(own: Tensor, x: Tensor, allowed: Tensor, *data: Tensor) -> Tensor:
            return (problem.constraints_of_row(moved(own, x), data) - allowed)[entries]

        return values if len(entries) else None

    ineq, eq = constraints(binding[binding < count]), constraints(binding[binding >= count])
    return _derived(problem, cost, x, (x, allowed), span, ineq=ineq, eq=eq)


def _derived(
    problem: Problem,
    objective: Callable[..., Tensor],
    x: Tensor,
    args: tuple[Tensor, ...],
    span: slice,
    **constraints: Any,
) -> Minimize:
    derived = _Derived(
        objective,
        x[..., span],
        bounds=(problem.bounds.lower[..., span], problem.bounds.upper[..., span]),
        args=(*args, *problem.data),
        batched=problem.batched,
        **constraints,
    )
    derived.precision = problem.precision
    return derived
