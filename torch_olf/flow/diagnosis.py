"""Whether a flow stalled because its problem has no solution."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_olf.linear.jacobian import pull_back, tracked
from torch_olf.linear.rowwise import length
from torch_olf.problems import Minimize, Problem

#: Violations are locked when their gradients cancel to this share of their separate sizes.
LOCKED = 1e-2
#: A violation below this share of the stalled |S| is not what stops the flow.
SIGNIFICANT = 1e-3
#: The distances along a ray at which the objective must still fall at about its first slope.
RAY = (1e2, 1e4, 1e6, 1e8)
SLOPE_RANGE = (0.5, 2.0)


def _violations(problem: Problem, c: Tensor) -> Tensor:
    count = problem.inequality_count
    return torch.cat([c[..., :count].relu(), c[..., count:]], -1)


@torch.enable_grad()
def conflicts(problem: Problem, z: Tensor, size: Tensor) -> list[list[str]]:
    """Return, per row, the violated constraints if no small move lessens their violation."""
    x = tracked(z[..., : problem.size])
    c = problem.conditions(x, torch.zeros_like(z[..., problem.size :]), False)[1]
    if not c.shape[-1]:
        return [[] for _ in size]
    violations = _violations(problem, c.detach())
    total = length(violations).view(-1)
    # The violation is least where the gradients cancel, or where it curves up around a flat spot.
    (net,) = pull_back([c], [x], [violations], True)
    (bend,) = pull_back([net], [x], [net.detach().sign()], False)
    worst = violations.abs() == violations.abs().amax(-1, keepdim=True)
    worst = worst & (worst.cumsum(-1) == 1)
    (alone,) = pull_back([c], [x], [violations * worst], False)
    locked = (length(net.detach()) <= LOCKED * (length(alone) + length(bend))).view(-1)
    locked = locked & (total > SIGNIFICANT * size)
    involved = violations.abs().view(len(size), -1) > SIGNIFICANT * total.unsqueeze(-1)
    general, of_bounds = problem.separate(involved)
    groups = {"bounds": of_bounds}
    for kind, part in zip(
        (problem.ineq, problem.eq),
        general.split([problem.ineq.size, problem.eq.size], -1),
        strict=True,
    ):
        groups |= {kind.label(name): part[:, span] for name, span in kind.spans().items()}
    found = {name: (entries.any(-1) & locked).tolist() for name, entries in groups.items()}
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
        feasible = length(_violations(problem, c)).unsqueeze(-1) <= SIGNIFICANT * distance
        found = found & feasible & (share > SLOPE_RANGE[0]) & (share < SLOPE_RANGE[1])
    return found.view(-1).tolist()
