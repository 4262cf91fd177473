"""What a solve says of its outcome: the cause, the block or constraint, and the remedy."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torch_olf.problems.local import violations
from torch_olf.problems.problem import Problem
from torch_olf.problems.report import Reading
from torch_olf.results import BLOCKS, Status
from torch_olf.solver.context import Context
from torch_olf.solver.state import State

#: A constraint is named as a culprit from this share of the worst scaled violation.
CULPRIT_SHARE = 1e-3
MOST_NAMED = 6

TEXTS = {
    Status.NOT_OPTIMAL: (
        "The point is stationary, but {player} can still improve by a small move. Start "
        "elsewhere, and check that a solution exists."
    ),
    Status.INFEASIBLE: (
        "No point nearby meets {culprits}: this is where the violation is least. Relax or "
        "correct them; if they are not convex, another start may help."
    ),
    Status.UNBOUNDED: (
        "The iterates grow without bound while the constraints hold, and {worst}. Add bounds or "
        "a constraint, or check the sign of the objective."
    ),
    Status.STALLED: (
        "No step makes progress, and {worst}. Check that the callables are smooth and "
        "deterministic. If that residual is rounding error, loosen tol or use float64."
    ),
    Status.NON_FINITE: (
        "A callable or its gradient is NaN or inf at this point, or at every step from it; "
        "{worst}. Check the data, and give bounds that keep the variables in the domain."
    ),
    Status.LIMIT_REACHED: (
        "Stopped at {limit} after {steps}, and {worst}. Raise the limit, or go on with "
        "warm_start=result."
    ),
}


def describe(
    context: Context, state: State, reading: Reading, differentiable: bool
) -> tuple[list[str], str | None]:
    """Return each row's message, and the warning to give if any row failed."""
    statuses, steps, players = _rows(state.status), _rows(state.steps), _rows(state.player)
    products = context.algebra.effort.products
    work = f" and {products} Hessian-vector products" if products else ""
    said = [f"Converged in {_counted(count)}{work}." for count in steps]
    failed = [row for row, status in enumerate(statuses) if status != Status.CONVERGED]
    if not failed:
        return said, None
    problem = context.problem
    residuals = {name: _rows(value) for name, value in reading.residuals.items()}
    broken = _scaled_violations(problem, state)
    for row in failed:
        infeasible = statuses[row] == Status.INFEASIBLE
        said[row] = TEXTS[Status(statuses[row])].format(
            worst=_worst({name: values[row] for name, values in residuals.items()}),
            culprits=_culprits(problem, broken[row]) if infeasible else "",
            player=_player(problem, players[row]),
            limit="max_steps" if steps[row] >= context.max_steps else "max_seconds",
            steps=_counted(steps[row]),
        )
    first = failed[0]
    warning = f"{Status(statuses[first]).name}: {said[first]}"
    if problem.batched:
        warning = f"{len(failed)} of {len(statuses)} rows failed. Row {first} is {warning}"
    return said, warning + (" What failed passes back a zero gradient." if differentiable else "")


def _counted(steps: int) -> str:
    return "1 step" if steps == 1 else f"{steps} steps"


def _rows(value: Any) -> list[Any]:
    return value.flatten().tolist() if isinstance(value, Tensor) else [value]


def _worst(residuals: dict[str, float]) -> str:
    block = max((name for name in residuals if name in BLOCKS), key=residuals.__getitem__)
    text = f"the largest residual is {block} at {residuals[block]:.2g}"
    named = {name: value for name, value in residuals.items() if name not in BLOCKS and value > 0}
    if not named:
        return text
    name = max(named, key=named.__getitem__)
    return f'{text}, with "{name}" violated by {named[name]:.2g}'


def _scaled_violations(problem: Problem, state: State) -> Tensor:
    """Return the scaled violation of each entry of ``ineq`` and ``eq``, in rows."""
    with torch.no_grad():
        c = torch.atleast_2d(problem.evaluate(state.x).constraints * state.constraint_scale)
    return violations(c, problem.ineq.size).abs()


def _culprits(problem: Problem, violation: Tensor) -> str:
    broken = violation >= CULPRIT_SHARE * violation.max()
    names = []
    for kind, entries in zip(
        (problem.ineq, problem.eq), broken.split([problem.ineq.size, problem.eq.size]), strict=True
    ):
        for name, span in kind.spans().items():
            indices = entries[span].nonzero()[:, 0].tolist()
            if name is None and kind.size > 1:
                names += [f"{kind.kind}[{index}]" for index in indices]
            elif indices:
                names.append(kind.label(name))
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    within = " within the bounds" if problem.bounds.size else ""
    return ", ".join(names[:MOST_NAMED]) + more + within


def _player(problem: Problem, index: int) -> str:
    if problem.symmetric:
        return "the objective"
    if problem.sign is not None:
        return "the maximiser y" if index else "the minimiser x"
    return f"player {index}"
