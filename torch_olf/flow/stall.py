"""The stall test, which ends the rows in which V has stopped falling."""

import torch
from torch import Tensor

from torch_olf.flow.sampling import FlowSample
from torch_olf.problems import Problem
from torch_olf.solver.diagnosis import feasibility

#: A run has stalled when V has not fallen by this share in this many attempts. Steps that grow
#: cross any plateau that float64 can resolve in fewer.
PROGRESS, PATIENCE = 1e-5, 60
#: In a coarser dtype, progress is a fall by this many rounding units.
PROGRESS_ULPS = 1e3
#: The attempts without progress that are spent on a row whose |S| already meets the tolerance.
PATIENCE_WHEN_SOLVED = 3
#: Where V fell by less than this share in this many attempts, the constraints are examined.
CREEP, CREEP_ATTEMPTS = 1e-3, 30


class StallTest:
    """Watches V from ``V0`` on. A row whose |S| is at most ``enough`` counts as solved."""

    def __init__(self, problem: Problem, V0: Tensor, enough: Tensor) -> None:
        self._problem, self._enough = problem, enough
        self._progress = max(PROGRESS, PROGRESS_ULPS * torch.finfo(problem.x0.dtype).eps)
        self._best = self._earlier = V0
        self._feasible = torch.zeros_like(V0, dtype=torch.bool)
        self._idle, self._attempts = torch.zeros_like(V0, dtype=torch.int64), 0

    def update(self, z: Tensor, here: FlowSample, live: Tensor, weight: Tensor) -> Tensor:
        """Note an attempt that counts ``weight`` times, and return the live rows that stalled."""
        fell = (1 - self._progress) * self._best > here.V
        self._best = torch.where(fell, here.V, self._best)
        self._idle, self._attempts = (self._idle + weight).masked_fill(fell, 0), self._attempts + 1
        patience = torch.where(here.size <= self._enough, PATIENCE_WHEN_SOLVED, PATIENCE)
        stalled = live & (self._idle >= patience)
        if self._attempts % CREEP_ATTEMPTS:
            return stalled
        # In an infeasible row, the multipliers would grow for ever while V barely falls.
        creeps = live & ~stalled & ~self._feasible & ((1 - CREEP) * self._earlier < here.V)
        self._earlier = here.V
        if not (self._problem.constraint_count and creeps.any()):
            return stalled
        x = (z if self._problem.batched else z[0])[..., : self._problem.size]
        self._feasible, culprits = feasibility(self._problem, x)
        return stalled | (creeps & culprits.any(-1))
