"""An optimizer's plan as it stood after one step, for the charts."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from torch_olf.monitor.outlook import Outlook, Planned
from torch_olf.optim import report
from torch_olf.optim.clock import Clock
from torch_olf.optim.minibatch.multipliers.plan import Plans
from torch_olf.optim.observation import Key


class ClockOutlook(Outlook):
    """Reads the plan from a copy of the clock, and only when a chart asks for it.

    Args:
        clock: The run's.
        losses: The loss at V = 0 and its rise per unit of V, if V measures a loss.
        plans: The constraints' laws.
        states: Each constraint's ``violation`` and its ``first``.
    """

    __slots__ = ("_clock", "_losses", "_plans", "_states")

    def __init__(
        self,
        clock: Clock,
        losses: tuple[float, float] | None = None,
        plans: Plans | None = None,
        states: Mapping[Key, Any] | None = None,
    ) -> None:
        self._clock, self._losses = copy.copy(clock), losses
        self._plans, self._states = plans, states or {}

    def steps_left(self) -> int:
        clock = self._clock
        if clock.done or clock.deadline == math.inf:
            return 0
        return max(round(clock.length) - clock.steps, 1)

    def planned(self, ahead: int) -> Planned:
        clock = copy.copy(self._clock)
        if clock.stopwatch:
            clock.stopwatch = dataclasses.replace(clock.stopwatch, t=clock.time(ahead))
        clock.steps += ahead
        allowed = {}
        if plans := self._plans:
            states = self._states.items()
            allowed = {key: own.first * plans.tick(key, clock).share for key, own in states}
        return Planned(clock.t, clock.plan(), self.loss(clock.plan()), report.labelled(allowed))

    def loss(self, V: float) -> float | None:
        return None if self._losses is None else self._losses[0] + self._losses[1] * V

    def violations(self) -> dict[str, float]:
        return report.labelled({key: own.violation for key, own in self._states.items()})
