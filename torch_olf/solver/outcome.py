"""What a solve says of each row's outcome."""

import time
from typing import Any

import torch
from torch import Tensor

from torch_olf.checks import messages
from torch_olf.checks.callables import Flaw, find_flaw
from torch_olf.checks.certificates import infinite
from torch_olf.linear import rowwise as rw
from torch_olf.linear.sparse.factorisation import INSTALL
from torch_olf.problems.report import Reading
from torch_olf.results import Status
from torch_olf.solver.context import Context
from torch_olf.solver.state import State
from torch_olf.solver.termination import judge_of

TEXTS = {
    Status.STALLED: (
        "No step makes progress, and {worst}. Check that the callables are smooth. If that "
        "residual is rounding error, loosen tol or use float64."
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
DIVERGED = (
    "The iterates grow without bound, and {worst}. Check that a solution exists, or add bounds."
)
LACKS_EXTRA = (
    " The derivatives are sparse, so the extra `sparse` would make this faster and surer: "
    f"{INSTALL}."
)
NO_MINIMAX = (
    " A leader has no solution where the follower has no maximum, jumps from one to another, or is "
    "about to lose its last feasible point: bound y, or constrain x to keep away from there."
)


def blame_callables(context: Context, state: State) -> None:
    """Check the callables in the rows that failed. A flaw in them voids any other finding."""
    status = state.status
    failed = (status != Status.CONVERGED) & (status != Status.NON_FINITE)
    if time.monotonic() >= context.deadline:
        failed = failed & (status != Status.LIMIT_REACHED)
    if rw.some(failed := failed & (state.termination.flaw == Flaw.NONE)):
        flaw = find_flaw(judge_of(context, context.at(state, state.x, state.w)).around, True)
        state.termination.update(failed, flaw=flaw)
        state.update(failed & (flaw > 0) & (status != Status.LIMIT_REACHED), status=Status.STALLED)


def describe(
    context: Context, state: State, reading: Reading, differentiable: bool
) -> tuple[list[str], str | None]:
    """Return each row's message, and the warning to give if any row failed."""
    statuses, steps, problem = _rows(state.status), _rows(state.steps), context.problem
    products = context.backend.effort.products
    work = f" and {products} Hessian-vector products" if products else ""
    advice = LACKS_EXTRA * context.backend.lacks_extra
    texts = {count: f"Converged in {_counted(count)}{work}.{advice}" for count in set(steps)}
    said = [texts[count] for count in steps]
    failed = [row for row, status in enumerate(statuses) if status != Status.CONVERGED]
    if not failed:
        return said, None
    residuals = {name: _rows(value) for name, value in reading.residuals.items()}
    flaws, players = _rows(state.termination.flaw), _rows(state.best.player)
    far = _rows(rw.largest(state.x) > infinite(state.x))
    for row in failed:
        status = Status(statuses[row])
        if flaws[row]:
            said[row] = messages.FLAWS[Flaw(flaws[row])]
        elif status == Status.INFEASIBLE:
            culprits = torch.atleast_2d(state.termination.culprits)[row]
            said[row] = messages.infeasible(problem, culprits)
        elif status == Status.UNBOUNDED:
            said[row] = messages.UNBOUNDED
        elif status == Status.NOT_OPTIMAL:
            said[row] = messages.not_optimal(messages.player_name(problem, players[row]))
        else:
            said[row] = (DIVERGED if far[row] else TEXTS[status]).format(
                worst=messages.worst({name: values[row] for name, values in residuals.items()}),
                limit="max_steps" if steps[row] >= context.max_steps else "max_seconds",
                steps=_counted(steps[row]),
            )
            said[row] += NO_MINIMAX * (status == Status.STALLED and problem.follows is not None)
        said[row] += advice
    first = failed[0]
    warning = f"{Status(statuses[first]).name}: {said[first]}"
    if problem.batched:
        warning = f"{len(failed)} of {len(statuses)} rows failed. Row {first} is {warning}"
    return said, warning + (" What failed passes back a zero gradient." if differentiable else "")


def _counted(steps: int) -> str:
    return "1 step" if steps == 1 else f"{steps} steps"


def _rows(value: Any) -> list[Any]:
    return value.flatten().tolist() if isinstance(value, Tensor) else [value]
