"""The solver's restoration, lent to a flow that has stalled and needs to know why."""

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.problems.problem import Problem
from torch_olf.solver.context import Context
from torch_olf.solver.driver import run
from torch_olf.solver.restoration import least_violated
from torch_olf.solver.start import start
from torch_olf.solver.state import initial_state

#: The steps that the search for the least violation may take.
STEPS = 100


@torch.enable_grad()
def feasibility(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return, per row, whether a feasible point lies near ``x``, and which constraints conflict."""
    context, state = Context(problem.detached()), initial_state(problem, x, 0)
    feasible, culprits = rw.constant(True, x), state.termination.culprits
    if problem.constraint_count:
        start(context, state, None)
        _, feasible, culprits = least_violated(context, state, state.x, STEPS, run)
    return torch.as_tensor(feasible, device=x.device).view(-1), torch.atleast_2d(culprits)
