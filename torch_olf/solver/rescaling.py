"""The stage for a run that keeps stalling: another, in variables that are all of one scale.

Newton's step does not depend on the units of the variables, but its safeguards and its rounding
do. Units are guessed from one point, and a wrong guess does harm, so the user's are tried first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_olf.linear import rowwise as rw
from torch_olf.problems.bounds import Bounds
from torch_olf.problems.model import Values
from torch_olf.problems.problem import Problem
from torch_olf.results import Status
from torch_olf.solver.context import Context, Run
from torch_olf.solver.iterate import Iterate, flat_state, unit_scale
from torch_olf.solver.start import warm_start
from torch_olf.solver.state import Stage, State

#: Units within this factor of each other cannot be why a run is slow.
ALIKE = 100


class _InUnits(Problem):
    """A problem in the variables x / units."""

    def __init__(self, problem: Problem, units: Tensor) -> None:
        vars(self).update(vars(problem), has_costs=problem.has_costs, symmetric=problem.symmetric)
        self._problem, self._units, self.data = problem, units, [*problem.data, units]
        self.x0, self.bounded_below = problem.x0 / units, problem.bounded_below
        self.bounds = Bounds(problem.bounds.lower / units, problem.bounds.upper / units)

    def select(self, rows: Tensor) -> _InUnits:
        part = _InUnits(self._problem.select(rows), self._units[rows])
        part.bounds = self.bounds.map(lambda tensor: tensor[rows])
        return part

    def evaluate(self, x: Tensor) -> Values:
        return self._problem.evaluate(x * self._units)._replace(x=x)

    def constraints_of_row(self, x: Tensor, data: Sequence[Tensor]) -> Tensor:
        return self._problem.constraints_of_row(x * data[-1], data[:-1])

    def lagrangian_gradient(self, values: Values, y: Tensor, *, create_graph: bool) -> Tensor:
        return self._units * self._problem.lagrangian_gradient(values, y, create_graph=create_graph)


def rescale(context: Context, state: State, known: Iterate | None, run: Run) -> None:
    """Solve in other units. A solution is then a warm start, and is judged in the user's."""
    problem, everywhere = context.problem, state.stage == Stage.RESCALING
    state.update(everywhere, stage=state.resume, rescaled=True)
    if context.nested or (units := _units(context, state)) is None:
        return
    alike = rw.largest(units) <= ALIKE * rw.least(units)
    if rw.every(alike & (state.stage != Stage.START) & (state.stage != Stage.DONE)):
        return
    spent = int(torch.as_tensor(state.steps).max())  # Half of the other steps stay for this run.
    inner = context.nest(_InUnits(problem, units), state, (spent + context.max_steps) // 2, units)
    found, _ = run(inner, inner.problem.x0, None, state.steps)
    state.steps, status, x = found.steps, found.status, found.x * units
    hopeless = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    state.update(hopeless, stage=Stage.DONE, status=status, x=x, w=0 * state.w)
    state.termination.update(hopeless, culprits=found.termination.culprits)
    y = inner.problem.separate(
        flat_state(inner.problem, found.scale, x, found.w)[..., problem.size :]
    )[0]
    forces = context.subject.sample(x, y).gradient.index_select(-1, problem.bounds.index)
    multipliers = problem.interleave(y, -problem.bounds.sign * forces)
    warm_start(context, state, status == Status.CONVERGED, x, multipliers)


def _units(context: Context, state: State) -> Tensor | None:
    """Return powers of two in which the variables weigh alike, and the distances are about 1."""
    problem = context.problem
    x = problem.bounds.inside(problem.x0)
    bare = Iterate(problem, unit_scale(problem), x, torch.zeros_like(state.w))
    system = bare.differentiate(twice=True).linearise(context.backend).stored
    if system is None:
        return None
    influence = system.influence(bare.R)
    units = torch.where(influence > 0, influence.reciprocal(), 1.0)
    bend, slopes = system.response(units)
    ends = (
        bare.R / bend,
        bare.constraints / slopes,
        (problem.bounds.upper - problem.bounds.lower) / units,
    )
    distances = torch.cat([*ends, x / units], -1).abs().nan_to_num(math.nan, math.nan)
    level = distances.masked_fill(distances == 0, math.nan).nanmedian(-1, True).values
    return (units * level.nan_to_num(1.0)).log2().round().exp2()
