"""Whether a flow stalled because its problem has no solution."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_olf.linear.jacobian import pull_back, tracked
from torch_olf.linear.rowwise import length
from torch_olf.problems import Minimize, Problem
from torch_olf.problems.local import violations

#: Violations are locked when their gradients cancel to this share of their separate sizes.
LOCKED = 1e-2
#: A violation below this share of the stalled |S| is not what stops the flow.
SIGNIFICANT = 1e-3
#: The distances along a ray at which the objective must still fall at about its first slope.
RAY = (1e2, 1e4, 1e6, 1e8)
SLOPE_RANGE = (0.5, 2.0)


def _locked(x: Tensor, c: Tensor, weights: Tensor) -> Tensor:
    """Return whether no small move lessens the weighted violation, a local Farkas certificate.

    That is so where the gradients cancel, or where the violation curves up around a flat spot,
    or before it has fallen by a significant share.
    """
    (net,) = pull_back([c], [x], [weights], True)
    (bend,) = pull_back([net], [x], [net.detach().sign()], False)
    largest = torch.zeros_like(weights).scatter(-1, weights.abs().argmax(-1, keepdim=True), 1.0)
    (alone,) = pull_back([c], [x], [weights * largest], False)
    (turn,) = pull_back([net], [x], [net.detach()], False)
    slope, violation = length(net.detach()), (weights * c.detach()).sum(-1)
    shallow = slope**4 < 2 * LOCKED * violation * (turn * net.detach()).sum(-1)
    return shallow | (slope <= LOCKED * (length(alone) + length(bend)))


@torch.enable_grad()
def conflicts(problem: Problem, z: Tensor, size: Tensor) -> list[list[str]]:
    """Return, per row, the constraints that cannot hold together near ``z``."""
    x, multipliers = tracked(z[..., : problem.size]), z[..., problem.size :]
    if not problem.constrained:
        return [[] for _ in size]
    c = problem.conditions(x, multipliers, False)[1]
    involved = torch.zeros_like(c, dtype=torch.bool)
    # HGD ends at the least violation; under Newton, the diverging multipliers are the weights.
    for entries in (multipliers, c.detach()):
        weights = violations(entries, problem.inequality_count)
        weights = (weights / length(weights).unsqueeze(-1)).nan_to_num(0.0)
        violated = (weights * c).sum(-1) > SIGNIFICANT * size.view(z.shape[:-1])
        locked = (_locked(x, c, weights) & violated).unsqueeze(-1)
        involved = torch.where(locked, weights.abs() > LOCKED, involved)
    involved = involved.view(len(size), -1)
    general, of_bounds = problem.separate(involved)
    groups = {"bounds": of_bounds}
    for kind, part in zip(
        (problem.ineq, problem.eq),
        general.split([problem.ineq.size, problem.eq.size], -1),
        strict=True,
    ):
        groups |= {kind.label(name): part[:, span] for name, span in kind.spans().items()}
    found = {name: entries.any(-1).tolist() for name, entries in groups.items()}
    return [[name for name in found if found[name][row]] for row in range(len(size))]


@torch.enable_grad()
def recedes(problem: Problem, z: Tensor) -> list[bool]:
    """Return, per row, whether the objective falls linearly along a feasible ray."""
    rows = z.shape[:-1].numel()
    if not isinstance(problem, Minimize):
        return [False] * rows
    x, multipliers = z[..., : problem.size], z[..., problem.size :]
    count = problem.inequality_count
    forces = torch.cat([multipliers[..., :count].relu(), multipliers[..., count:]], -1)
    gradient, _, first = problem.conditions(tracked(x), forces, False)
    slope = length(gradient.detach()).unsqueeze(-1)
    found = torch.ones_like(slope, dtype=torch.bool)
    for distance in RAY:
        far = tracked(x - distance * gradient.detach() / slope)
        _, c, cost = problem.conditions(far, forces, False)
        share = (first - cost) / (distance * slope)
        feasible = length(violations(c, count)).unsqueeze(-1) <= SIGNIFICANT * distance
        found = found & feasible & (share > SLOPE_RANGE[0]) & (share < SLOPE_RANGE[1])
    return found.view(-1).tolist()
