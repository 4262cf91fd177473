"""The sizes against which a flow's residuals count as small."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_olf.flow.dynamics import wide
from torch_olf.linear.jacobian import probe, pull_back, tracked
from torch_olf.problems import Problem

#: The default tolerance on |S| at unit scale, in float64 and below it.
TOL_FLOAT64, TOL_FLOAT32 = 1e-8, 1e-5


class Scales(NamedTuple):
    """Per row, the largest entry of F and of a constraint, or of their change over a unit move."""

    force: Tensor
    constraint: Tensor


@torch.enable_grad()
def scales_at(problem: Problem, z: Tensor) -> Scales:
    """Measure the scales at the states ``z`` (rows, n)."""
    x = tracked((z if problem.batched else z[0])[..., : problem.size])
    values = problem.evaluate(x)
    c = values.constraints
    F = problem.lagrangian_gradient(values, torch.zeros_like(c), create_graph=True)
    (bend,) = pull_back([F], [x], [probe(x)], False)
    (pull,) = pull_back([c], [x], [probe(c)], False)
    force = wide(torch.fmax(F.detach().abs(), bend.abs()).amax(-1)).view(-1)
    constraint = pull.abs().amax(-1).clamp(min=float(problem.bounds.size > 0))
    constraint = wide(constraint * x.detach().abs().amax(-1).clamp(min=1)).view(-1)
    return Scales(torch.where(force > 0, force, 1.0), constraint)


def default_tol(problem: Problem, z: Tensor) -> Tensor:
    """Return the tolerance on |S| per row. It shrinks with an objective below unit scale."""
    unit = TOL_FLOAT64 if problem.precision < 1e-10 else TOL_FLOAT32
    return unit * scales_at(problem, z).force.clamp(max=1.0)
