"""A state's residuals in the user's units, without smoothing, and its ``Result``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_olf.linear.jacobian import recording, tracked
from torch_olf.linear.rowwise import length
from torch_olf.problems.problem import Problem
from torch_olf.results import Result, labels


class Reading(NamedTuple):
    """What a state's user is told. Each number is a tensor with the state's leading dimensions.

    Attributes:
        residuals: The norm of each block: ``stationarity``; ``ineq`` and ``bounds``, whose
            entries min(λ, -g) cover feasibility and complementarity; and ``eq``. Then the norm
            of each named constraint's violation.
        multipliers: By constraint, its multiplier, or their norm where it has several.
        objective: As in a result.
        norm: The norm of all blocks together.
    """

    residuals: dict[str, Tensor]
    multipliers: dict[str, Tensor]
    objective: Any
    norm: Tensor


def read(problem: Problem, z: Tensor) -> Reading:
    """Measure the unsmoothed optimality conditions at ``z``."""
    multipliers = z.detach()[..., problem.size :]
    with recording():
        x = tracked(z[..., : problem.size])
        gradient, c, costs = problem.conditions(x, multipliers.clone(), False)
    return summarise(problem, gradient.detach(), c.detach(), multipliers, costs.detach())


def summarise(
    problem: Problem, gradient: Tensor, c: Tensor, multipliers: Tensor, costs: Tensor
) -> Reading:
    """Return the reading of what ``problem.conditions`` gave for ``multipliers``."""
    count, first_eq = problem.inequality_count, c.shape[-1] - problem.eq.size
    complementarity = torch.minimum(multipliers[..., :count], -c[..., :count])
    error = torch.cat([complementarity, c[..., count:]], -1)
    blocks = {
        "ineq": slice(0, problem.ineq.size),
        "bounds": slice(problem.ineq.size, first_eq),
        "eq": slice(first_eq, c.shape[-1]),
    }
    blocks = {name: span for name, span in blocks.items() if span.stop > span.start}
    residuals = {"stationarity": length(gradient)}
    residuals |= {name: length(error[..., span]) for name, span in blocks.items()}
    norm = length(torch.stack(list(residuals.values()), -1))
    keys = labels(problem.ineq.names or (), problem.eq.names or ())
    sizes = {}
    for kind, start in ((problem.ineq, 0), (problem.eq, first_eq)):
        for name, span in kind.spans().items():
            entries = slice(start + span.start, start + span.stop)
            key, own = keys.get((kind.kind, name), kind.kind), multipliers[..., entries]
            sizes[key] = own[..., 0] if own.shape[-1] == 1 else length(own)
            if name is not None:
                values = c[..., entries]
                residuals[key] = length(values.relu() if kind is problem.ineq else values)
    return Reading(residuals, sizes, problem.objective_of(costs), norm)


def plain(value: Any) -> Any:
    """Return a single problem's numbers as floats, also in a dict or tuple; rows stay tensors."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(plain(item) for item in value)
    return value.item() if isinstance(value, Tensor) and not value.ndim else value


def make_result(
    problem: Problem, z: Tensor, reading: Reading, status: Any, message: Any, steps: Any
) -> Result:
    """Return the result at ``z``. In a batch, status and steps are tensors and message a list."""
    point, residuals = problem.unpack(z), plain(reading.residuals)
    return Result(
        point.x, point.y, reading.objective, point.multipliers, residuals, status, message, steps, z
    )
