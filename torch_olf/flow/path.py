"""What ``integrate`` returns."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_olf.monitor.reporting import brief
from torch_olf.results import Result, describe


@dataclass(frozen=True, eq=False)
class Path:
    """A flow at its reported times, which are the first dimension. A batch's rows are the second.

    Attributes:
        t: The times, shared by all rows.
        z: The states. ``problem.unpack(path.z)`` gives the variables and multipliers.
        V: The Lyapunov function, measured at ``z``.
        plan: The law's V at ``t``.
        residuals: The norm of each block of the unsmoothed conditions, and of each named
            constraint's violation.
        min_pl: The smallest |∇V|² / 2V met, per row in a batch. The guarantee needs it above 0.
        result: The end of the run, and its status.

    Example:
        >>> problem = olf.Minimize(lambda x: x**2 / 2, 4.0)
        >>> path = olf.integrate(problem, olf.PrescribedTime(T=1, mu=2), t=[0, 0.5, 1])
        >>> [round(V, 4) for V in path.V.tolist()]
        [8.0, 2.0, 0.0]
    """

    t: Tensor
    z: Tensor
    V: Tensor
    plan: Tensor
    residuals: dict[str, Tensor]
    min_pl: Any
    result: Result

    def __repr__(self) -> str:
        return (
            f"Path({describe(self.result.status)}, {len(self.t)} times to t={brief(self.t[-1])}, "
            f"V from {brief(self.V[0])} down to {brief(self.V[-1])}, "
            f"plan={brief(self.plan[-1])}, min_pl={brief(self.min_pl)})"
        )
