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
    """How a run ended. Only ``CONVERGED`` is a success."""

    CONVERGED = 0
    NOT_OPTIMAL = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NON_FINITE = 5
    LIMIT_REACHED = 6


class ConvergenceWarning(UserWarning):
    """A run did not reach a solution, or did not keep its plan."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Lagrange multipliers, in the shapes and under the names of their constraints.

    ``lower`` and ``upper`` are structured like the variables. What the problem lacks is ``None``.
    """

    ineq: Any = None
    eq: Any = None
    lower: Any = None
    upper: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The end of a run. In a batch every field has one entry per row."""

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
