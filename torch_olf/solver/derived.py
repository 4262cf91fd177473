"""Minimisations derived from a problem: its least violation, and a player's best response."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_olf.checks.neighbourhood import violations
from torch_olf.problems.classes import Minimize
from torch_olf.problems.problem import Problem


class _Derived(Minimize):
    refuses_bad_start = False


class _Elastic(_Derived):
    bounded_below = always_feasible = True


def least_violation(problem: Problem, x: Tensor, weights: Tensor, margin: float = 0.0) -> Minimize:
    """Return the problem of minimising ½|weights · violation|² within the bounds, from ``x``.

    A weighted inequality counts as violated until it has ``margin`` to spare.
    """
    count = problem.ineq.size

    def violation(x: Tensor, weights: Tensor, *data: Tensor) -> Tensor:
        c = problem.constraints_of_row(x, data) * weights
        return 0.5 * ((c[:count] + margin).relu().square().sum() + c[count:].square().sum())

    return _derived(problem, violation, x, (weights,), slice(None))


def elastic(problem: Problem, x: Tensor, weights: Tensor) -> Minimize:
    """Return :func:`least_violation` with each violation as a variable, after those of x.

    That keeps the problem sparse, where the square of one dense constraint would fill the Hessian.
    """
    n, count = problem.size, problem.ineq.size
    with torch.no_grad():
        broken = violations(problem.evaluate(x).constraints * weights, count)

    def constraints(entries: slice, size: int) -> Callable[..., Tensor] | None:
        def values(z: Tensor, weights: Tensor, *data: Tensor) -> Tensor:
            return (problem.constraints_of_row(z[:n], data) * weights - z[n:])[entries]

        return values if size else None

    def half_square(z: Tensor, *_: Tensor) -> Tensor:
        return 0.5 * z[n:].square().sum()

    lower, upper = (
        torch.constant_pad_nd(side, (0, broken.shape[-1]), fill)
        for side, fill in ((problem.bounds.lower, -torch.inf), (problem.bounds.upper, torch.inf))
    )
    derived = _Elastic(
        half_square,
        torch.cat([x, broken], -1),
        ineq=constraints(slice(count), count),
        eq=constraints(slice(count, None), problem.eq.size),
        bounds=(lower, upper),
        args=(weights, *problem.data),
        batched=problem.batched,
    )
    derived.precision = problem.precision
    return derived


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
