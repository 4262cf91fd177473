"""Whether a small |S| hides a point that is no solution, as it can when scales differ widely."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_olf.flow.dynamics import norm, wide
from torch_olf.flow.scales import scales_at
from torch_olf.linear.jacobian import probe, tracked
from torch_olf.problems import Problem

#: A residual is harmless if a move by this share of the state can cause it,
HARMLESS = 1e-2
#: or, in half precision, a move by this many rounding units.
HARMLESS_ULPS = 8
#: The moves that are tried. In one of them, the changes of an entry of S may cancel.
MOVES = 8


def _share(problem: Problem) -> float:
    return max(HARMLESS, HARMLESS_ULPS * problem.precision)


@torch.enable_grad()
def hidden_by_rounding(problem: Problem, z: Tensor, tol: Tensor) -> Tensor:
    """Return, per row of ``z``, whether an entry of ∇ₓL is above ``tol`` and large for its scale.

    The rounding of a steep entry can exceed the whole of a flat one.
    """
    n, reach = problem.size, z.abs()
    reach[:, :n].clamp_(min=1.0)
    if problem.constrained:
        reach[:, n:] = reach[:, n:].amax(-1, keepdim=True)
    signs = probe(z.new_empty(MOVES * z.shape[-1])).view(MOVES, 1, -1)
    points = torch.cat([z[None], z + _share(problem) * signs * reach])
    S = problem.assemble(tracked(points if problem.batched else points[:, 0]), False)
    S = wide(S.detach()).view(MOVES + 1, len(z), -1)[..., :n]
    change = (S[1:] - S[0]).abs().nan_to_num(torch.inf).amax(0)
    return (S[0].abs() > torch.maximum(change, tol.unsqueeze(-1))).any(-1)


@torch.enable_grad()
def held_by_slack(problem: Problem, z: Tensor) -> Tensor:
    """Return, per row of ``z``, whether inequalities that are not active hold the point in place.

    A steep constraint does that with a multiplier too small to show in S.
    """
    count = problem.inequality_count
    if not count:
        return torch.zeros_like(z[:, 0], dtype=torch.bool)
    harmless = _share(problem) * scales_at(problem, z).force
    state = z if problem.batched else z[0]
    x, multipliers = state[..., : problem.size], state[..., problem.size :]
    lam, mu = multipliers[..., :count].relu(), multipliers[..., count:]
    gradient, c, _ = problem.conditions(tracked(x), torch.cat([lam, mu], -1), False)
    # The product λg has the objective's units, whatever those of the constraint.
    gap = -wide(lam) * c.detach()[..., :count] / x.abs().amax(-1, keepdim=True).clamp(min=1)
    slack = gap > harmless.view(*x.shape[:-1], 1)
    if not slack.any():
        return slack.any(-1).view(-1)
    released = problem.conditions(tracked(x), torch.cat([lam * ~slack, mu], -1), False)[0]
    return norm((gradient - released).detach()).view(-1) > harmless
