"""What a run returns: its status, its multipliers and its end point."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_olf.monitor.reporting import brief

#: The blocks of S, as keys of ``residuals``.
BLOCKS = ("stationarity", "ineq", "eq", "bounds")
#: The most entries of a variable that a result's repr prints.
SHOWN = 8


class Status(enum.IntEnum):
    """How a run ended, as ``result.status``. Only ``CONVERGED`` is a success.

    Attributes:
        CONVERGED: The point is feasible and stationary, and no player was found able to improve.
        NOT_OPTIMAL: The point is stationary, but a player can improve, as at a saddle.
        INFEASIBLE: The constraints that the message names conflict at this point.
        UNBOUNDED: The objective falls without limit while the constraints hold.
        STALLED: No step makes progress. The message says why.
        NON_FINITE: The run met NaN or inf.
        LIMIT_REACHED: The steps or the time ran out.

    Example:
        >>> olf.solve(olf.Minimize(lambda x: (x - 2) ** 2, 0.0)).status is olf.Status.CONVERGED
        True
    """

    CONVERGED = 0
    NOT_OPTIMAL = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NON_FINITE = 5
    LIMIT_REACHED = 6


class ConvergenceWarning(UserWarning):
    """A run did not reach a solution, or did not keep its plan. The message gives the remedy.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", olf.ConvergenceWarning)  # Stop at the first.
        ...     olf.solve(olf.Minimize(lambda x: x, 0.0))
        Traceback (most recent call last):
        torch_olf.results.ConvergenceWarning: ...UNBOUNDED...
    """


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Lagrange multipliers: what the objective would gain per unit that a constraint is relaxed.

    They have the shapes and the names of their constraints. What the problem lacks is ``None``.

    Attributes:
        ineq: Those of the inequalities. Each is 0 where its constraint has slack.
        eq: Those of the equalities.
        lower: Those of the lower bounds, structured like the variables.
        upper: Those of the upper bounds.

    Example:
        >>> problem = olf.Minimize(lambda x: (x - 2) ** 2, 0.0, ineq=lambda x: {"cap": x - 1})
        >>> round(olf.solve(problem).multipliers.ineq["cap"].item(), 6)
        2.0
    """

    ineq: Any = None
    eq: Any = None
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What ``solve`` returns, and the end of a flow. In a batch every field has one entry per row.

    Attributes:
        x: The variables, structured like the start. In a ``Game``, one entry per player.
        y: The maximiser's variables in a ``Minimax``, and otherwise ``None``.
        objective: Its value: a tuple in a ``Game``, and ``None`` in a ``VariationalInequality``.
        multipliers: The constraints' ``Multipliers``.
        residuals: By name, the norm of each block of the optimality conditions, and of each named
            constraint's violation.
        status: A ``Status``. ``success`` says whether it is ``CONVERGED``.
        message: The status in words, with the remedy for a failure.
        steps: How many steps the run took.
        z: The variables and the multipliers as one flat vector.

    Example:
        >>> problem = olf.Minimize(lambda x: (x - 2) ** 2, 0.0, ineq=lambda x: {"cap": x - 1})
        >>> result = olf.solve(problem)
        >>> result.success, round(result.x.item(), 6)
        (True, 1.0)
    """

    x: Any
    y: Any
    objective: Any
    multipliers: Multipliers
    residuals: dict[str, Any]
    status: Any
    message: Any
    steps: Any
    z: Tensor

    @property
    def success(self) -> Any:
        """Whether the optimality conditions were verified: a bool, or one per row."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        lines = [f"status: {describe(self.status)}"]
        if isinstance(self.status, Tensor):
            lines.append(f"steps: {int(self.steps.min())} to {int(self.steps.max())}")
        else:
            lines.append(f"message: {self.message}")
        lines += [f"objective: {brief(self.objective)}"] * (self.objective is not None)
        lines += [f"x: {_sketch(self.x)}"] + [f"y: {_sketch(self.y)}"] * (self.y is not None)
        return "\n  ".join(["Result", *lines, f"residuals: {brief(self.residuals)}"])


def describe(status: Status | Tensor) -> str:
    """Return a status by name, or how many rows of a batch have each."""
    if not isinstance(status, Tensor):
        return Status(status).name
    counts = enumerate(status.bincount().tolist())
    return ", ".join(f"{n} {Status(code).name}" for code, n in counts if n)


def _sketch(value: Any) -> str:
    """Return a structure on one line: a few entries by value, and more by shape."""
    if isinstance(value, Tensor):
        if value.ndim > 1 or value.numel() > SHOWN:
            return f"<tensor {tuple(value.shape)}>"
        return brief(value.tolist()) if value.ndim else brief(value)
    if value is None:
        return "None"
    if isinstance(value, dict):
        items, ends = [f"{key!r}: {_sketch(item)}" for key, item in value.items()], "{}"
    else:
        items, ends = [_sketch(item) for item in value], "[]"
    return ends[0] + ", ".join(items[:SHOWN] + ["..."] * (len(items) > SHOWN)) + ends[1]


def labels(ineq: Iterable[str], eq: Iterable[str]) -> dict[tuple[str, str], str]:
    """Return the key in ``residuals`` of each (kind, name) of a named constraint.

    It is the name itself, or ``kind/name`` where a block or the other kind has that name too.
    """
    names = {"ineq": list(ineq), "eq": list(eq)}
    taken = set(BLOCKS) | (set(names["ineq"]) & set(names["eq"]))
    return {
        (kind, name): f"{kind}/{name}" if name in taken else str(name)
        for kind, group in names.items()
        for name in group
    }
