"""What a run plans for its later steps, which the charts draw ahead."""

import math
from typing import NamedTuple

#: A plan is drawn through at most so many steps. TensorBoard's smoothing delays it by 1.5 of them.
MOST_POINTS = 400


class Planned(NamedTuple):
    """What the plan allows at one step."""

    t: float
    V: float
    loss: float | None
    violations: dict[str, float]


class Outlook:
    """Goes with one snapshot. This one cannot look ahead, as in a flow, whose steps vary."""

    __slots__ = ()

    def steps_left(self) -> int:
        """Return the steps expected before the deadline; 0 if there is none, or it has passed."""
        return 0

    def planned(self, ahead: int) -> Planned:
        """Return the plan, up to ``steps_left`` steps from now."""
        raise IndexError(f"The plan is not known {ahead} steps ahead.")

    def loss(self, V: float) -> float | None:
        """Return the loss at which the run has this V; None if V does not measure a loss."""
        return None

    def violations(self) -> dict[str, float]:
        """Return the violation of each constraint that has a plan."""
        return {}

    def ahead(self, step: int, every: int = 1) -> dict[int, Planned]:
        """Return the plan at some multiples of ``every`` after this ``step``, and at the end."""
        left = self.steps_left()
        if not left:
            return {}
        stride = every * math.ceil(left / every / MOST_POINTS)
        steps = [*range(step - step % stride + stride, step + left, stride), step + left]
        return {later: self.planned(later - step) for later in steps}
